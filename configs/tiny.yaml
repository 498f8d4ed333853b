# A small model from nothing, as the trunk was begun. The first block holds the defaults of `tiny`.
preset: tiny
codec: fitted
objective: flow
size: 128
batch_size: 16
optimizer: muon
learning_rate: 2.5e-3
weight_decay: 0.02
warmup_steps: 50
ema_decay: 0.998
condition_dropout: 0.1
object_weight: 2
redraw_plain: 0.75
zoom_out: 2

latent_channels: 8
fills_holes: false
detail_width: 0
steps: 9000
cooldown_start: 6000
cooldown_steps: 3000
cache_mb: 1500
