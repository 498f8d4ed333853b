"""From a detector and two scenes to maps and polygons, window by window."""
