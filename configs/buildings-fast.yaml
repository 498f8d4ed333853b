# The few-step network of the bundled buildings model, for `changen distill`.
for_fast: true
condition_scale: 1.5
adversarial_weight: 0.01
size: 96
batch_size: 4
redraw_plain: 0.5
steps: 260
cooldown_start: 90
cooldown_steps: 170
ema_decay: 0.95
