# The bundled contour model: the buildings model, trained further on images without labels.
preset: tiny
init: buildings
segmenter: regions
learning_rate: 1.5e-3
steps: 1300
cooldown_start: 600
cooldown_steps: 700
cache_mb: 1500
