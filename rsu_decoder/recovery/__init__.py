"""From a provenance field to the path that made it."""
