"""Joins the records of several RSUs, from an MQTT broker."""
