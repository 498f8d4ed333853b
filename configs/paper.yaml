# The recipe of Changen2 (section 4.1): RS-DiT-B/2 in the latent space of Stable Diffusion's VAE.
#   accelerate launch train_rsdit.py --config configs/paper.yaml --source xview2 --out runs/s1
preset: B
codec: stabilityai/sd-vae-ft-ema
objective: noise
size: 256
steps: 500k
batch_size: 32
optimizer: adamw
learning_rate: 1e-4
weight_decay: 0
ema_decay: 0.9999
checkpoint_every: 5000
preview_every: 5000
