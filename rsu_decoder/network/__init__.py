"""A network on disk: settings, secrets, codebook and radios."""

__all__ = [
    "create",
    "daemon_settings",
    "grow",
    "network",
    "node_config",
    "payloads",
    "radio_setup",
    "settings",
]
