"""The four benches of `ncee bench`, and what they share."""
