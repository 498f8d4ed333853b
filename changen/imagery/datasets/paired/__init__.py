"""Data sets of real change pairs."""
