"""A radio's files, pins, ADC and I2C bus, shared by the simulator and the virtual XBee."""

__all__ = ["calls", "file_system", "wiring"]
