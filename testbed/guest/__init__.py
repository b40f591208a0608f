"""Scripts that run inside a node's interpreter, so they keep to what MicroPython has."""

__all__ = ["driver", "modules", "peripherals", "stopwatch"]
