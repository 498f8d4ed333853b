"""Which units of work fall to this process. Processes never talk to each other about it."""

import os
import re
from typing import Any, NamedTuple

from changen.common.errors import ChangenError, require
from changen.common.settings import MACHINE, setting

# Rank, number of ranks and rank on this machine: torchrun's and Accelerate's, then MPI's.
LAUNCHERS = (
    ("RANK", "WORLD_SIZE", "LOCAL_RANK"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("PMI_RANK", "PMI_SIZE", "MPI_LOCALRANKID"),
)


def part_setting(group: str = MACHINE) -> Any:
    text = "Do only part I of N, counted from 0. Parts run in any order, at once or not."
    return setting(None, text, group, metavar="I/N", recorded=False)


class WorkShare(NamedTuple):
    """One process's shards or scenes: every `step`th of them, from number `first`."""

    first: int = 0
    step: int = 1
    local_rank: int | None = None

    def of(self, units: int) -> range:
        return range(self.first, units, self.step)

    def device(self, name: str) -> str:
        """One device a process, where the user named none."""
        if self.local_rank is None or ":" in name or name == "cpu":
            return name
        import torch

        from changen.common.devices import pick_device

        kind = pick_device(name).type
        if kind == "cpu":
            return kind
        return f"{kind}:{self.local_rank % torch.accelerator.device_count()}"


def launched_share(with_mpi: bool = False) -> WorkShare:
    for rank, ranks, local in LAUNCHERS[: None if with_mpi else 1]:
        if rank in os.environ and ranks in os.environ:
            return WorkShare(
                int(os.environ[rank]), int(os.environ[ranks]), int(os.environ.get(local, 0))
            )
    return WorkShare()


def own_share(part: str | None) -> WorkShare:
    """A launcher's ranks divide their job's `--part` among them."""
    # Slurm sets MPI's variables for tasks that are each given a part of their own.
    launched = launched_share(with_mpi=part is None)
    if part is None:
        return launched
    found = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", part)
    if not found:
        raise ChangenError(f"--part takes I/N, such as 0/8, not '{part}'.")
    number, parts = map(int, found.groups())
    require(number < parts, f"--part {part} does not exist: parts count from 0 to N - 1.")
    return WorkShare(number + parts * launched.first, parts * launched.step, launched.local_rank)
