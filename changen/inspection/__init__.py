"""Judging whether the images of a set show what its labels say."""
