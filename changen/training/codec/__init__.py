"""Training a small codec that speaks a model's own latent."""
