"""The signature of each edge, in memory and as a file."""
