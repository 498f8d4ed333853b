"""RS-DiT, the diffusion transformer."""
