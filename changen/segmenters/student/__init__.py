"""A small network that learned SAM's masks, and finds all objects in one pass."""
