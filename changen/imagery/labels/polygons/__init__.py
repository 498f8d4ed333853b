"""Labels that are polygons, and the files that hold them."""
