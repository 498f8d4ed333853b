"""From a change map to polygons, their kinds and areas, footprints and zones."""
