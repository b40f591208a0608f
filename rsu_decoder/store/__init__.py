"""The SQLite database of records."""
