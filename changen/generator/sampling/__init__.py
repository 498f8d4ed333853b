"""Masked change diffusion, and the objectives that it samples."""
