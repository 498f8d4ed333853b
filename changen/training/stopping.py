"""The ranks' agreement to stop after the same step."""

import signal
from typing import Any

import torch
import torch.distributed as distributed

from changen.common.signals import Stopped


class StopRequest:
    def __init__(self, ranks: int) -> None:
        self._signal = 0
        # On the host, so that asking at each step does not wait for the device.
        self._group: Any = distributed.new_group(backend="gloo") if ranks > 1 else None

    def hear(self, number: int) -> None:
        """A second Ctrl-C does not wait. Launchers repeat signals, so their ranks always do."""
        if self._signal == number == signal.SIGINT and self._group is None:
            raise Stopped(number, "The last checkpoint is kept.")
        self._signal = number

    def agreed(self) -> int:
        """The signal that any rank has heard, or 0."""
        if self._group is None:
            return self._signal
        heard = torch.tensor(self._signal)
        distributed.all_reduce(heard, distributed.ReduceOp.MAX, self._group)
        return int(heard)
