"""Training RS-DiT."""
