"""Joins the parts:  port reader > inbox > intake > sink (the store, then the outputs)."""

__all__ = ["capture", "daemon", "folder_watch", "intake", "sink"]
