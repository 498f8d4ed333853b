# A small model with the paper's objective, on which benchmarks/fast_quality.py compares solvers.
preset: tiny
objective: noise
size: 64
steps: 800
cooldown_start: 400
cooldown_steps: 400
