# The bundled contour model: the buildings model, trained further on images without labels.
preset: tiny
init: buildings
segmenter: regions
learning_rate: 1.5e-3
steps: 2200
cooldown_start: 1200
cooldown_steps: 1000
cache_mb: 1500
