"""A network's logits, averaged over mirrored views of a pair."""

from torch import Tensor, nn

from changen.common.errors import require
from changen.detectors.networks.network import Logits, mean_logits

# Which of a map's axes each view reverses. The second moves the backbone's grid along both.
MIRRORED_AXES = ((), (-2, -1), (-2,), (-1,))
VIEW_COUNTS = (1, 2, 4)


def require_views(views: int) -> None:
    require(views in VIEW_COUNTS, f"A detector takes 1, 2 or 4 views, not {views!r}.")


def mean_over_views(network: nn.Module, pairs: Tensor, views: int) -> Logits:
    """One view at a time, so that memory is that of one."""
    restored = []
    for axes in MIRRORED_AXES[:views]:
        found = network(pairs.flip([axis - 1 for axis in axes]))  # colour is the last axis
        classes = None if found.classes is None else found.classes.flip(axes)
        restored.append(Logits(found.change.flip(axes), classes))
    return mean_logits(restored)
