"""Search for the paths whose signatures add up to the field exactly."""
