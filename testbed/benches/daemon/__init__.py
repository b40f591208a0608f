"""The daemon under load: its rate, its memory, and noise on its line."""
