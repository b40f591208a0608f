"""A virtual XBee 3 as seen from its UART, in real time. docs/virtual-radio.md has its limits."""

__all__ = ["adapter", "api_frames", "api_mode", "parameters", "rsu", "serve", "uart"]
