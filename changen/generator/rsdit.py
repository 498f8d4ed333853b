"""Stored model folders name `RSDiT` by this module, so it must stay.

diffusers also looks here for the base class, to learn how to load it.
"""

from diffusers import ModelMixin

from changen.generator.network.rsdit import RSDiT

__all__ = ["ModelMixin", "RSDiT"]
