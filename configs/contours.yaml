# The bundled contour model: the trunk, tuned to the student's contours under a perceptual loss.
preset: tiny
segmenter: student
perceptual_weight: 1
batch_size: 16
accumulation: 2  # a CPU is quickest at micro-batches of 4 or 8 crops
learning_rate: 1.0e-3
warmup_steps: 10
ema_decay: 0.98
checkpoint_every: 100
steps: 450
cooldown_start: 100
cooldown_steps: 350
hold_out: 0  # the pool has many tiles of each scene, so none would be unseen
cache_mb: 64
