"""Stored model folders name `PatchAutoencoder` by this module, so it must stay."""

from changen.generator.codecs.patch_autoencoder import PatchAutoencoder

__all__ = ["PatchAutoencoder"]
