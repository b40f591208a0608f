"""Where records go after the database."""

__all__ = ["exports", "mqtt", "mqtt_client", "mqtt_connection", "terminal", "web"]
