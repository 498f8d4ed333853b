"""Stored model folders name `RSDiT` by this module, so it must stay."""

from changen.generator.network.rsdit import RSDiT

__all__ = ["RSDiT"]
