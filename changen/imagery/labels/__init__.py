"""Masks, polygons and class lists."""
