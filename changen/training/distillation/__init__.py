"""Distilling a model into a student that paints in a few steps."""
