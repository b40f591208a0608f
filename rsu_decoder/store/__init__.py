"""The SQLite database of records."""

__all__ = ["database", "process_lock", "query", "rows", "scan", "schema", "store", "writer"]
