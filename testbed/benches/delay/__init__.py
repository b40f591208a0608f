"""The delay bench: what each scheme costs a relay."""
