"""Simulated events: from one mask to the next, and the change between them."""
