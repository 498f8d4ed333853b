# A generator that learns from every open data set, to tune others from.
preset: tiny
reads_look: true
batch_size: 32
accumulation: 4  # a CPU is quickest at micro-batches of 4 or 8 crops
learning_rate: 2e-3
ema_decay: 0.995
checkpoint_every: 100
preview_every: 500
redraw_plain: 0.75
zoom_out: 1
steps: 3000
cache_mb: 64
