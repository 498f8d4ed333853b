"""Autoencoders between pixels and the latents that RS-DiT paints."""
