"""The parts of RS-DiT, the diffusion transformer."""
