"""The model that paints the later date."""
