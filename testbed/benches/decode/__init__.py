"""What recovery costs in time and memory."""
