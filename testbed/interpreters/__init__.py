"""The MicroPythons that stand in for a radio's."""
