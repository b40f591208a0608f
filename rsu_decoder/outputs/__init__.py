"""Where records go after the database."""

__all__ = [
    "exports", "listener", "mqtt", "mqtt_connection", "mqtt_queues", "terminal",
    "web",
]  # fmt: skip
