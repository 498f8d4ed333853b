# A generator that learns from every open data set, to tune others from.
preset: tiny
reads_look: true
perceptual_weight: 1
batch_size: 16
accumulation: 2  # a CPU is quickest at micro-batches of 4 or 8 crops
learning_rate: 1.2e-3
warmup_steps: 10
ema_decay: 0.99
checkpoint_every: 100
redraw_plain: 0.75
zoom_out: 1
steps: 960
cooldown_start: 400
cooldown_steps: 560
hold_out: 0  # the pool has many tiles of each scene, so none would be unseen
cache_mb: 64
