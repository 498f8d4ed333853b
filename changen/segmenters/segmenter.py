"""What a segmenter is, and its network, which is loaded at its first use in each process."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, Generic, Protocol, TypeVar

from changen.common.tiles import Image, Instances

log = logging.getLogger(__name__)

Network = TypeVar("Network")


class Segmenter(Protocol):
    block: int  # the side of the squares that it is given
    record: dict[str, Any]  # all that its output depends on
    network_method: str = "many"  # the one that may use a device; empty if none does

    @property
    def batch_size(self) -> int:
        """How many blocks it gains from taking at once."""
        return 1

    def __call__(self, image: Image) -> Instances: ...

    def many(self, images: Sequence[Image]) -> list[Instances]:
        return [self(image) for image in images]


class Loaded(Generic[Network]):
    """A run on a full cache never loads it. A data worker is forked, and so must not touch a GPU.

    Args:
        load: From a device to the network on it.
        advice: What to say when a worker has to use the processor instead.
    """

    def __init__(self, load: Callable[[Any], Network], device: str, advice: str = "") -> None:
        self._load, self._device, self._advice = load, device, advice
        self._networks: dict[str, Network] = {}

    def __call__(self) -> Network:
        from torch.utils.data import get_worker_info

        from changen.common.devices import pick_device

        device = "cpu" if get_worker_info() else self._device
        if device not in self._networks:
            if device != self._device and self._advice:
                log.warning(self._advice)
            self._networks[device] = self._load(pick_device(device))
        return self._networks[device]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_networks": {}}
