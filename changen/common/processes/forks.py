"""Work in a forked process, whose calls for what it cannot do itself are answered in this one."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

from changen.common.errors import ChangenError

_ENDS: set[Connection] = set()  # this process's, which a child must not hold open
_LOG, _DONE = "_log", "_done"


def can_fork() -> bool:
    """Elsewhere it is unsafe or absent. A fresh interpreter would run the caller's script again."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


class Remote:
    """In the child: each method is that of the object which the parent serves."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._lock = connection, threading.Lock()

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(self._ask, name)

    def _ask(self, name: str, *arguments: Any) -> Any:
        with self._lock:
            try:
                self._connection.send((name, arguments))
                return self._connection.recv()
            except (EOFError, ConnectionError):  # the parent has stopped, or was killed
                os._exit(1)


class _Forwarding(logging.Handler):
    def __init__(self, parent: Remote) -> None:
        super().__init__()
        self._parent = parent

    def emit(self, record: logging.LogRecord) -> None:
        getattr(self._parent, _LOG)(record.name, record.levelno, record.getMessage())


class Fork:
    def __init__(self, work: Callable[[Any], None], said: set[str]) -> None:
        """`work` is given a `Remote`. What is in `said` is not logged again."""
        self._connection, own = multiprocessing.Pipe()
        self._said = said
        _ENDS.add(self._connection)
        context = multiprocessing.get_context("fork")
        self._process = context.Process(target=_run, args=(work, own, list(_ENDS)), daemon=True)
        self._process.start()
        own.close()

    def serve(self, host: Any) -> None:
        """Until the work is done. Its error is raised here."""
        while True:
            try:
                name, arguments = self._connection.recv()
            except (EOFError, ConnectionError):
                raise ChangenError(
                    "A worker process was killed, most likely for lack of memory. Run the same "
                    "command with fewer --workers to go on."
                ) from None
            if name == _DONE:
                if arguments[0]:
                    raise arguments[0]
                return
            answer = (self._log if name == _LOG else getattr(host, name))(*arguments)
            with suppress(ConnectionError):  # the next read reports it
                self._connection.send(answer)

    def kill(self) -> None:
        self._process.kill()
        self._process.join()

    def close(self) -> None:
        _ENDS.discard(self._connection)
        self._connection.close()

    def _log(self, name: str, level: int, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            logging.getLogger(name).log(level, "%s", message)


def _run(work: Callable[[Any], None], own: Connection, inherited: Sequence[Connection]) -> None:
    for one in inherited:
        one.close()
    for number in (signal.SIGINT, signal.SIGTERM):  # the parent decides how to stop
        signal.signal(number, signal.SIG_IGN)
    if torch := sys.modules.get("torch"):  # OpenMP's threads did not come along
        torch.set_num_threads(1)
    parent, log, failure = Remote(own), logging.getLogger("changen"), None
    log.handlers, log.propagate = [_Forwarding(parent)], False
    try:
        work(parent)
    except Exception as error:
        failure = error
        error.add_note(f"In a worker process:\n{traceback.format_exc()}")
    getattr(parent, _DONE)(failure)
