# The bundled contour model: the buildings model, trained further on images without labels.
preset: tiny
init: buildings
segmenter: regions
learning_rate: 1.0e-3
steps: 4350
cooldown_start: 3350
cooldown_steps: 1000
cache_mb: 1500
