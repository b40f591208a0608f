"""The daemon and the collector under load: rate, memory, and noise on the line."""
