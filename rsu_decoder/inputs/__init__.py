"""Reading files as people save them."""

__all__ = ["cases", "opener", "schema", "table", "text"]
