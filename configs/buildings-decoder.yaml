# A learned decoder for a model of the `tiny` preset, for `changen train-codec`.
width: 48
steps: 3000
zoom_out: 2.5
redraw_plain: 0.5
