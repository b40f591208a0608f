"""What many records say together. No I/O."""
