"""Joins the records of several RSUs, from an MQTT broker."""

__all__ = ["collector", "judge", "messages"]
