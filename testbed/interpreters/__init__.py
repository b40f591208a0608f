"""The MicroPythons that stand in for a radio's."""

__all__ = ["child", "wasm"]
