"""Stored model folders name `PatchAutoencoder` by this module, so it must stay.

diffusers also looks here for the base class, to learn how to load it.
"""

from diffusers import ModelMixin

from changen.generator.codecs.patch_autoencoder import PatchAutoencoder

__all__ = ["ModelMixin", "PatchAutoencoder"]
