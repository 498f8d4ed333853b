"""From an image to its objects, for sources without labels."""
