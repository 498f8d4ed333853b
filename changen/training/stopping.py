"""The ranks' agreement to stop after the same step."""

import signal
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as distributed

from changen.common.errors import ChangenError
from changen.common.processes.signals import Stopped


class StopRequest:
    def __init__(self, ranks: int, timeout_minutes: float) -> None:
        self._signal = 0
        # On the host, so that asking at each step does not wait for the device.
        self._group: Any = None
        try:
            if ranks > 1:
                timeout = timedelta(minutes=timeout_minutes)
                self._group = distributed.new_group(backend="gloo", timeout=timeout)
        except RuntimeError as error:
            raise ChangenError(
                f"The ranks cannot reach each other over Gloo: {str(error).splitlines()[0]}\n"
                "Set GLOO_SOCKET_IFNAME to the network interface that joins the machines."
            ) from error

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
