"""Runs any detector over a scene or a city, and gives polygons, files and a report."""
