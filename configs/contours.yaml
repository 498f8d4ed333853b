# The bundled contour model: the buildings model, trained further on images without labels.
preset: tiny
init: buildings
segmenter: regions
learning_rate: 1.5e-3
steps: 5600
cooldown_start: 4200
cooldown_steps: 1400
cache_mb: 1500
