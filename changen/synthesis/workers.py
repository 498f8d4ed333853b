"""Workers make the pieces of shards. The main thread runs the model for them, and nothing else."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from queue import SimpleQueue
from typing import Any

from changen.common.files.storage import naming
from changen.common.processes.forks import Fork, can_fork
from changen.common.processes.threads import behind
from changen.common.tiles import Image
from changen.shards.shard_set import ShardSet
from changen.shards.writer import Piece, store
from changen.synthesis.makers import SampleMaker, open_maker
from changen.synthesis.painters.painter import Canvas, Painter
from changen.synthesis.plan import Plan

BATCHES_WAITING = 2


class Crew:
    """What the workers share. They hand the main thread its tasks."""

    def __init__(
        self, maker: SampleMaker, shards: ShardSet, pieces: Sequence[Piece], workers: int
    ) -> None:
        self.maker, self.shards, self.pieces, self.workers = maker, shards, pieces, workers
        self.tasks: SimpleQueue[Callable[[], bool | None]] = SimpleQueue()
        self._waiting, self._done = deque(pieces), defaultdict[int, list[Piece]](list)
        self._counts = defaultdict[int, int](int)
        for piece in pieces:
            self._counts[piece.shard] += 1
        # So few pieces lie on the disk, however slow an upload is.
        self._room = workers + max(self._counts.values())
        self._changed, self._stopped = threading.Condition(), False
        self._storing = ThreadPoolExecutor(1)

    def run(self, advance: Callable[[int], None]) -> None:
        """A shard that is not whole in the end is discarded."""
        self.advance, said = advance, set[str]()
        with ExitStack() as cleanup:
            cleanup.callback(self._discard_pieces)
            cleanup.enter_context(self._storing)
            if segments := self.maker.plan.segments:
                segments.batch_size  # noqa: B018 (it asks for the device, which a fork cannot)
            forks = []  # first, while this process has few threads
            for _ in range(self.workers if self.workers > 1 and can_fork() else 0):
                forks.append(cleanup.enter_context(closing(Fork(self._forked, said))))
                cleanup.callback(forks[-1].kill)
            threads = cleanup.enter_context(ThreadPoolExecutor(self.workers))
            cleanup.callback(self._stop, forks)
            for number in range(self.workers):
                job = forks[number].serve if forks else partial(self._work, is_first=not number)
                self._watch(threads.submit(job, Desk(self)))
            for _ in range(self.workers + len(self._counts)):  # each worker ends, and each upload
                while not self.tasks.get()():
                    pass

    def next_piece(self) -> Piece | None:
        with self._changed:
            self._changed.wait_for(lambda: self._room or self._stopped or not self._waiting)
            if self._stopped or not self._waiting:
                return None
            self._room -= 1
            return self._waiting.popleft()

    def finished(self, piece: Piece) -> None:
        with self._changed:
            own = self._done[piece.shard]
            own.append(piece)
            if len(own) == self._counts[piece.shard]:
                self._watch(self._storing.submit(self._store, self._done.pop(piece.shard)))

    def on_main_thread(self, task: Callable[[], Any]) -> Any:
        answers = []

        def run() -> None:
            answers.append(task())
            with self._changed:
                self._changed.notify_all()

        self.tasks.put(run)
        with self._changed:
            self._changed.wait_for(lambda: answers or self._stopped)
        if not answers:
            raise CancelledError
        return answers[0]

    def tell(self, count: int) -> None:
        if self._stopped:
            raise CancelledError
        self.tasks.put(partial(self._advance, count))

    def _advance(self, count: int) -> None:
        self.advance(count)

    def _watch(self, job: Future[None]) -> None:
        """Its end is a task that answers True, or raises its error."""
        job.add_done_callback(lambda done: self.tasks.put(lambda: done.result() is None))

    def _store(self, pieces: list[Piece]) -> None:
        store(self.shards, sorted(pieces, key=lambda one: one.indices.start))
        with self._changed:
            self._room += len(pieces)
            self._changed.notify_all()

    def _stop(self, forks: Sequence[Fork]) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify_all()
        for fork in forks:
            fork.kill()

    def _discard_pieces(self) -> None:
        for piece in self.pieces[: len(self.pieces) - len(self._waiting)]:
            piece.path.unlink(missing_ok=True)

    def _forked(self, desk: Any) -> None:
        for number, (owner, name) in enumerate(_networks(self.maker.plan)):
            setattr(owner, name, partial(desk.run_network, number))
        self._work(desk, is_first=False)

    def _work(self, desk: Any, is_first: bool) -> None:
        plan, painter = self.maker.plan, self.maker.painter
        maker = self.maker if is_first else open_maker(plan, painter)
        painter = painter if painter.runs_in_workers else _AtTheDesk(desk, painter.batch_size)

        def write(piece: Piece, file: Any, finish: Callable[[], Any]) -> None:
            samples = finish()
            piece.write(samples, plan.settings.image_format, file)
            desk.tell(len(samples))

        while piece := desk.next_piece():
            with (
                naming(self.shards.scratch),
                piece.path.open("wb") as file,
                behind(partial(write, piece, file), BATCHES_WAITING) as write_later,
                closing(maker.batches(piece.indices, self.shards.scratch, painter)) as batches,
            ):
                for finish in batches:
                    write_later(finish)
            piece.skipped = self.maker.skipped | maker.skipped
            desk.finished(piece)


class Desk:
    """Answers one worker."""

    def __init__(self, crew: Crew) -> None:
        self.next_piece, self.finished, self.tell = crew.next_piece, crew.finished, crew.tell
        self._crew, self._seeds, self._noise = crew, list[int](), list[Any]()

    def paint(self, canvases: Sequence[Canvas], seeds: list[int]) -> Sequence[Image]:
        """A batch's later dates go on with the noise of its first."""
        painter = self._crew.maker.painter
        if seeds != self._seeds:
            self._seeds, self._noise = seeds, [painter.noise(seed) for seed in seeds]
        return self._crew.on_main_thread(partial(painter.paint, canvases, self._noise))

    def run_network(self, number: int, *arguments: Any) -> Any:
        owner, name = _networks(self._crew.maker.plan)[number]
        return getattr(owner, name)(*arguments)


class _AtTheDesk(Painter):
    def __init__(self, desk: Desk, batch_size: int) -> None:
        self._desk, self.batch_size = desk, batch_size

    def noise(self, seed: int) -> int:
        return seed

    def paint(self, canvases: Sequence[Canvas], generators: Sequence[Any]) -> Sequence[Image]:
        return self._desk.paint(canvases, list(generators))


def _networks(plan: Plan) -> list[tuple[Any, str]]:
    """The methods that use a device, which a forked process cannot."""
    detectors = ((plan.labeller, "classes"), (plan.observer, "change"))
    found: list[tuple[Any, str]] = [(one, name) for one, name in detectors if one]
    if plan.segments and (name := plan.segments.segmenter.network_method):
        found.append((plan.segments.segmenter, name))
    return found
