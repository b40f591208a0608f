"""Reading files as people save them."""

__all__ = ["cases", "matrix", "opener", "schema", "table", "text"]
