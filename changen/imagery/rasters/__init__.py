"""Pixels, bands, no-data and grids."""
