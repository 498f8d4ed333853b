"""The ways to paint a later date, one for each `--method` that simulates events."""
