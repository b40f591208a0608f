"""A network on disk: settings, secrets, codebook and radios."""
