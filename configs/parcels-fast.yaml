# The few-step networks of the bundled landcover and contours models, for `changen distill`.
for_fast: true
condition_scale: 1.0
adversarial_weight: 0.01
size: 96
batch_size: 4
steps: 200
cooldown_start: 60
cooldown_steps: 140
ema_decay: 0.95
