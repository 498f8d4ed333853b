# ChangeStar 1x96 as the paper pre-trains it on Changen2-S1-15k: flips and turns, and no other
# augmentation. The paper takes 80k steps on S9-27k, and 800k on S0-1.2M. The values below are
# those of `--recipe paper`.
recipe: paper
backbone: resnet18
width: 96
size: 512
steps: 40000
batch_size: 16
learning_rate: 1e-4
backbone_pace: none
weight_decay: 0.01
warmup_steps: 0
ema_decay: 0
zoom: 1
colour_jitter: 0
change_focus: 0
misregistration: 0
checkpoint_every: 1000
preview_every: 1000
