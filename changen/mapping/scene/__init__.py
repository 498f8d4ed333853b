"""One scene's map: its blocks of windows, and the rasters that its pieces fill."""
