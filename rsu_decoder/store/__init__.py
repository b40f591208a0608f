"""The SQLite database of records."""

__all__ = ["commands", "database", "query", "rows", "scan", "schema", "store", "writer"]
