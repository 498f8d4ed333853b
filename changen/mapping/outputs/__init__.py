"""The files that `detect` writes, in each format."""
