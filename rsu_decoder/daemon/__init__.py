"""The daemon: port reader > inbox > intake > sink (the database, then the listeners)."""

__all__ = ["capture", "conversation", "daemon", "folder_watch", "intake", "sink"]
