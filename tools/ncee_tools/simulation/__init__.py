"""Joins the simulator to the daemon, for `ncee sim` and `ncee demo`."""

__all__ = ["run", "scenarios"]
