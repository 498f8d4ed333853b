"""Threads that work ahead of the model and behind it, so that it does not wait."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import Empty, Queue
from typing import Any, TypeVar

Item = TypeVar("Item")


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
