"""Threads that work ahead of the model and behind it, so that it does not wait."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import Empty, Queue
from typing import Any, TypeVar

Item = TypeVar("Item")
# While diffusers loads a model, it swaps parts of PyTorch for the whole process. Two loads at once
# put back each other's swaps, and a network that is built meanwhile gets no first weights. So
# whatever loads through diffusers, or builds a network to train, holds this lock.
BUILDING = threading.RLock()


def own_cores() -> int:
    """This process's share. srun binds a task to its cores, and torchrun's ranks share them all."""
    bound = getattr(os, "sched_getaffinity", None)
    cores = len(bound(0)) if bound else os.cpu_count() or 1
    is_bound = cores < (os.cpu_count() or 1) and "TORCHELASTIC_RUN_ID" not in os.environ
    return max(1, cores // (1 if is_bound else int(os.environ.get("LOCAL_WORLD_SIZE", 1))))


@contextmanager
def ahead(items: Iterable[Item], depth: int) -> Iterator[Iterator[Item]]:
    """The same items, made up to `depth` early. An error arrives in its turn."""
    ready: Queue[tuple[Item] | BaseException | None] = Queue(depth)
    unwanted = threading.Event()

    def produce() -> None:
        try:
            for item in items:
                ready.put((item,))
                if unwanted.is_set():
                    return
            ready.put(None)
        except BaseException as error:
            ready.put(error)

    def consume() -> Iterator[Item]:
        while (found := ready.get()) is not None:
            if isinstance(found, BaseException):
                raise found
            yield found[0]

    thread = threading.Thread(target=produce, daemon=True)
    thread.start()
    try:
        yield consume()
    finally:
        unwanted.set()
        while thread.is_alive():
            with suppress(Empty):
                ready.get(timeout=0.02)


@contextmanager
def behind(handle: Callable[[Item], Any], depth: int) -> Iterator[Callable[[Item], None]]:
    """Yields a function that queues an item for `handle`. None is handled after a failure."""
    backlog: deque[Future[None]] = deque()
    failed = threading.Event()

    def guarded(item: Item) -> None:
        try:
            if not failed.is_set():
                handle(item)
        except BaseException:
            failed.set()
            raise

    with ThreadPoolExecutor(1) as pool:

        def submit(item: Item) -> None:
            backlog.append(pool.submit(guarded, item))
            while backlog and (len(backlog) > depth or backlog[0].done()):
                backlog.popleft().result()

        yield submit
        for future in backlog:
            future.result()
