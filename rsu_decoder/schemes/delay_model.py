"""What a scheme adds to a hop, in a model: instructions at a speed, and bytes on air."""

SPEED = 50.0
"""wasm32 instructions that a radio is taken to run in a microsecond. docs/delay.md says why."""
BYTE_US = 32


def added_us(instructions: float, added_bytes: float, speed: float = SPEED) -> float:
    return round(instructions / speed + BYTE_US * added_bytes, 1)
