"""Where records go after the database."""
