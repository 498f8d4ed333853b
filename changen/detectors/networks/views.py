"""A network's logits, averaged over mirrored views of a pair."""

import torch
from torch import Tensor, nn

from changen.common.errors import require
from changen.detectors.networks.network import Logits

# Which of a map's axes each view reverses. The second moves the backbone's grid along both.
MIRRORED_AXES = ((), (-2, -1), (-2,), (-1,))
VIEW_COUNTS = (1, 2, 4)


def require_views(views: int) -> None:
    require(views in VIEW_COUNTS, f"A detector takes 1, 2 or 4 views, not {views!r}.")


def mean_over_views(network: nn.Module, pairs: Tensor, views: int) -> Logits:
    """One view at a time, so that memory is that of one."""
    changes, classes = [], []
    for axes in MIRRORED_AXES[:views]:
        found = network(pairs.flip([axis - 1 for axis in axes]))  # colour is the last axis
        changes.append(found.change.flip(axes))
        if found.classes is not None:
            classes.append(found.classes.flip(axes))
    return Logits(torch.stack(changes).mean(0), torch.stack(classes).mean(0) if classes else None)
