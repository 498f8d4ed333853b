# The bundled contour model: its first version, trained further on the student's contours.
preset: tiny
init: contours-1
segmenter: student
rescale: 0.75
learning_rate: 1.2e-3
steps: 1250
cooldown_start: 650
cooldown_steps: 600
cache_mb: 1500
