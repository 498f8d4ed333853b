"""A trained network with further parts, which change nothing until they have learned."""

from typing import Any

import torch

from changen.generator.network.rsdit import RSDiT


def grown(network: RSDiT, **changes: Any) -> RSDiT:
    """`changes` are arguments of `RSDiT`, and may also switch a part off.

    Further latent channels follow those that it has.
    """
    # Not `from_config`, which takes the default for an argument that was given by position.
    arguments = {key: value for key, value in network.config.items() if not key.startswith("_")}
    larger = RSDiT(**arguments | changes).to(network.device)
    weights, cells = larger.state_dict(), network.patch**2
    for key, old in network.state_dict().items():
        if key not in weights:  # of a part that `changes` switches off
            continue
        if weights[key].shape == old.shape:
            weights[key] = old
        elif key == "x_embedder.proj.weight":
            weights[key] = torch.zeros_like(weights[key])
            weights[key][:, : old.shape[1]] = old
        elif key.startswith("final_layer.linear."):
            by_cell = old.unflatten(0, (cells, -1))
            weights[key].unflatten(0, (cells, -1))[:, : by_cell.shape[1]] = by_cell
    larger.load_state_dict(weights)
    return larger
