"""Stopping on request: Ctrl-C, or a scheduler's SIGTERM."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Stopped(BaseException):
    def __init__(self, number: int, kept: str = "What was finished is kept.") -> None:
        super().__init__(f"Stopped. {kept} Run the same command to go on.")
        self.exit_code = 128 + number


def stop_now(number: int) -> None:
    raise Stopped(number)


@contextmanager
def on_stop(react: Callable[[int], None]) -> Iterator[None]:
    """`react` is given the signal's number."""
    allowed = threading.current_thread() is threading.main_thread()
    # A shell makes its background jobs ignore Ctrl-C, and that stands.
    heard = [one for one in STOP_SIGNALS if allowed and signal.getsignal(one) != signal.SIG_IGN]
    former = [signal.signal(one, lambda number, _: react(number)) for one in heard]
    try:
        yield
    finally:
        for one, handler in zip(heard, former, strict=True):
            signal.signal(one, handler)


def obey_only_the_parent(*_: Any) -> None:
    """For data workers. Schedulers signal every process, but the trainer needs them to finish."""
    if not hasattr(signal, "sigwaitinfo"):
        return
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)

    def wait() -> None:
        while signal.sigwaitinfo(STOP_SIGNALS).si_pid != os.getppid():
            pass
        os._exit(0)

    threading.Thread(target=wait, daemon=True).start()
