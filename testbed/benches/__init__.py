"""The benches of `ncee bench`, and what they share."""

__all__ = ["accuracy", "daemon", "decode", "delay", "latency", "plots", "results", "sizes"]
