"""The Accelerate loop. It trains whatever model a task brings."""

import math
import re
import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import PIL.Image
import torch
from accelerate import Accelerator
from torch import Tensor, nn
from torch.utils.data import Dataset

from changen.common.devices import exact_convolutions
from changen.common.errors import ChangenError
from changen.common.files.event_log import EventLog
from changen.common.files.storage import atomic_path
from changen.common.processes.signals import Stopped, on_stop
from changen.common.progress import progress
from changen.common.randomness import derived_seed
from changen.common.tiles import Image
from changen.training.batches import load_batches
from changen.training.optimizers import MovingAverage, build_optimizer
from changen.training.processes import StopRequest
from changen.training.resuming import CHECKPOINT_NAME, TrainingState, remove_litter
from changen.training.settings import LoopSettings

NO_SHARED_MEMORY = re.compile(r"No space left|File too large|shared memory")
PREVIEW_COUNT, PREVIEWS_NAME = 8, "previews"


class Task(Protocol):
    """It may also have `figures`, which each preview renews, and `previews_its_start`."""

    model: nn.Module
    examples: Dataset[Any]  # example i is a pure function of i, for any i

    def hidden_matrices(self) -> list[nn.Parameter]: ...

    def rate_factors(self) -> dict[nn.Parameter, float]:
        """For the weights that learn at a multiple of the learning rate."""
        return {}

    def loss(self, model: nn.Module, batch: Any, generator: torch.Generator) -> Tensor: ...

    def preview(self, average: nn.Module, step: int) -> Image: ...

    def export(self, average: nn.Module, step: int) -> None: ...


def example_numbers(
    settings: LoopSettings, first_step: int, rank: int, ranks: int
) -> Iterator[range]:
    """This rank's micro-batches. Step s holds the same examples however it is shared out."""
    size = settings.batch_size // (ranks * settings.accumulation)
    first, end = (step * settings.batch_size for step in (first_step, settings.steps))
    for start in range(first + rank * size, end, ranks * size):
        yield range(start, start + size)


class Loop:
    """Trains until `settings.steps`, from the checkpoint in `out` if there is one."""

    def __init__(
        self, task: Task, settings: LoopSettings, accelerator: Accelerator, out: Path
    ) -> None:
        self.task, self.settings, self.accelerator, self.out = task, settings, accelerator, out
        model = task.model.to(accelerator.device).train()
        self.average = MovingAverage(model, settings.ema_decay)
        optimizer = build_optimizer(model, task.hidden_matrices(), task.rate_factors(), settings)
        self.state = TrainingState(model, self.average.model, optimizer, accelerator.scaler)
        self.state.run = settings.model_dump(include={"seed", "batch_size", "optimizer"})
        if (out / CHECKPOINT_NAME).exists():
            self.state.load(out / CHECKPOINT_NAME)
        self.model = accelerator.prepare_model(model)
        self.optimizer = accelerator.prepare_optimizer(optimizer, device_placement=False)

    def run(self) -> float | None:
        """Returns the last mean loss, unless no step was left to take."""
        state, settings = self.state, self.settings
        main = self.accelerator.is_main_process
        logs = EventLog(self.out / "logs", state.step + 1) if main else None
        if main:
            remove_litter(self.out)
        batches, losses, clock = self.batches(), [], time.monotonic()
        stop = StopRequest(self.accelerator.num_processes, settings.timeout_minutes)
        shown, mean = progress("step", settings.steps, state.step, shown=main), None
        in_fp32 = self.accelerator.mixed_precision == "no"
        exact = exact_convolutions(self.accelerator.device) if in_fp32 else nullcontext()
        with on_stop(stop.hear), closing(batches), shown as advance, exact:
            if logs and not state.step and getattr(self.task, "previews_its_start", False):
                self._preview(logs)
            while state.step < settings.steps:
                losses.append(self.take_step(batches))
                state.step += 1
                stopped_by = stop.agreed()
                saving, mean = stopped_by or self._due(settings.checkpoint_every), None
                if saving or self._due(settings.log_every):
                    mean = self._mean_loss(losses)
                    elapsed, clock = time.monotonic() - clock, time.monotonic()
                    state.seconds += elapsed
                    if logs:
                        speed = len(losses) * settings.batch_size / elapsed
                        logs.add_scalar("loss", mean, state.step)
                        logs.add_scalar("samples_per_second", speed, state.step)
                        rate = settings.learning_rate_at(state.step - 1)
                        logs.add_scalar("learning_rate", rate, state.step)
                    losses.clear()
                if main and saving:
                    state.save(self.out / CHECKPOINT_NAME)
                    self.task.export(state.average, state.step)
                if stopped_by:
                    self.accelerator.wait_for_everyone()
                    raise Stopped(stopped_by, f"Step {state.step:,} is saved.")
                if logs and self._due(settings.preview_every):
                    self._preview(logs)
                advance(1, None if mean is None else f"loss {mean:.4f}")
        if main:
            # Also mends a run that was killed between its last checkpoint and the export.
            self.task.export(state.average, state.step)
        self.accelerator.wait_for_everyone()
        return mean

    def _preview(self, logs: EventLog) -> None:
        with self.accelerator.autocast():
            grid = self.task.preview(self.state.average, self.state.step)
        logs.add_image("preview", grid, self.state.step)
        for name, value in getattr(self.task, "figures", {}).items():
            logs.add_scalar(name, value, self.state.step)

    def _due(self, every: int) -> bool:
        return self.state.step % every == 0 or self.state.step == self.settings.steps

    def batches(self) -> Generator[Any, None, None]:
        accelerator = self.accelerator
        numbers = example_numbers(
            self.settings, self.state.step, accelerator.process_index, accelerator.num_processes
        )
        # Left unprepared: it is already split by rank, and starts at any step for free.
        kind = accelerator.device.type
        workers = self.settings.workers_on(kind)
        loader = load_batches(self.task.examples, numbers, workers, pinned=kind == "cuda")
        try:
            for batch in loader:
                yield [tensor.to(accelerator.device, non_blocking=True) for tensor in batch]
        except RuntimeError as error:
            if not NO_SHARED_MEMORY.search(str(error)):
                raise
            raise ChangenError(
                "The data workers have no room for a batch in shared memory. Enlarge /dev/shm "
                "or the limit on a file's size, or use --workers 0."
            ) from error

    def take_step(self, batches: Iterator[Any]) -> Tensor:
        accelerator, settings, step = self.accelerator, self.settings, self.state.step
        total = torch.zeros((), device=accelerator.device)
        for part in range(settings.accumulation):
            piece = part * accelerator.num_processes + accelerator.process_index
            generator = torch.Generator(accelerator.device)
            generator.manual_seed(derived_seed(settings.seed, "noise", step, piece))
            last = part == settings.accumulation - 1
            batch = next(batches)
            with nullcontext() if last else accelerator.no_sync(self.model):
                # Accelerate covers only the model, and not a task's teacher or codec.
                with accelerator.autocast():
                    loss = self.task.loss(self.model, batch, generator) / settings.accumulation
                accelerator.backward(loss)
            total += loss.detach()
        accelerator.clip_grad_norm_(self.model.parameters(), settings.clip_norm)
        for group in self.optimizer.param_groups:
            group["lr"] = settings.learning_rate_at(step) * group["rate_factor"]
        self.optimizer.step()
        self.optimizer.zero_grad()
        self.average.update(self.state.model, step)
        return total

    def _mean_loss(self, losses: list[Tensor]) -> float:
        mean = float(self.accelerator.reduce(torch.stack(losses).mean(), "mean"))
        if not math.isfinite(mean):
            raise ChangenError(
                f"The loss became {mean} by step {self.state.step}. The last checkpoint in "
                f"{self.out} is intact. Try a lower learning_rate, or precision fp32."
            )
        return mean


def save_preview(rows: Iterable[Iterable[Image]], out: Path, step: int) -> Image:
    return save_grid(np.vstack([np.hstack(list(row)) for row in rows]), out, step)


def save_grid(grid: Image, out: Path, step: int) -> Image:
    folder = out / PREVIEWS_NAME
    folder.mkdir(exist_ok=True)
    with atomic_path(folder / f"{step:07d}.png") as partial:
        PIL.Image.fromarray(grid).save(partial, "PNG")
    return grid
