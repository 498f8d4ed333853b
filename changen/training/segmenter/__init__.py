"""Distilling SAM's masks into the student segmenter."""
