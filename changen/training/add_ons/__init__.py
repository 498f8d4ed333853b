"""Short runs that add to a trained generator: a small codec, or a few-step version."""
