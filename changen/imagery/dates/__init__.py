"""Two dates of one place: their tiles, their offset and their clouds."""
