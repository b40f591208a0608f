"""A network on disk: settings, secrets, codebook and radios."""

__all__ = [
    "create",
    "daemon_settings",
    "description",
    "grow",
    "network",
    "node_config",
    "payloads",
    "radio_setup",
    "secrets",
    "settings",
    "write_lock",
]
