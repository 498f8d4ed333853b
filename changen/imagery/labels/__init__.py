"""Masks and class lists."""
