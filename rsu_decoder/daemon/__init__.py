"""Joins the parts:  port reader > inbox > intake > sink (the store, then the outputs)."""
