"""Which units of work fall to this process. Processes never talk to each other about it."""

import os
import re
from typing import Any, NamedTuple

from changen.common.errors import ChangenError, require
from changen.common.settings import MACHINE, setting

# The variables for the rank, the number of ranks and the rank on this machine.
TORCHRUN = ("RANK", "WORLD_SIZE", "LOCAL_RANK")  # Accelerate sets these too
# A batch script has SLURM_PROCID and SLURM_NTASKS as well, but only srun's tasks have a step.
SRUN = ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_LOCALID")
# An inner launcher comes before the one that started it.
LAUNCHERS = (
    TORCHRUN,
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_LOCAL_RANK"),
    ("PMI_RANK", "PMI_SIZE", "MPI_LOCALRANKID"),
    SRUN,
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
        # Where the scheduler shows each task only its own GPU, that is number 0.
        return f"{kind}:{self.local_rank % torch.accelerator.device_count()}"


def launcher() -> tuple[str, str, str] | None:
    """The variables of whatever started this process as one of several."""
    # In the shell of `srun --pty`, only one task runs what is typed.
    known = (one for one in LAUNCHERS if one is not SRUN or "SLURM_PTY_PORT" not in os.environ)
    return next((one for one in known if one[0] in os.environ and one[1] in os.environ), None)


def launched_share() -> WorkShare:
    if (names := launcher()) is None:
        return WorkShare()
    rank, ranks, local = names
    # Under `srun --mpi=pmi2`, the rank comes from MPI's variables but the local one from Slurm's.
    on_machine = os.environ.get(local) or os.environ.get(SRUN[2], "0")
    return WorkShare(int(os.environ[rank]), int(os.environ[ranks]), int(on_machine))


def own_share(part: str | None) -> WorkShare:
    """torchrun's ranks divide their job's `--part`. Tasks of srun or MPI each get their own."""
    launched = launched_share()
    if part is None:
        return launched
    found = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", part)
    if not found:
        raise ChangenError(f"--part takes I/N, such as 0/8, not '{part}'.")
    number, parts = map(int, found.groups())
    require(number < parts, f"--part {part} does not exist: parts count from 0 to N - 1.")
    if launcher() is not TORCHRUN:
        return WorkShare(number, parts, launched.local_rank)
    return WorkShare(number + parts * launched.first, parts * launched.step, launched.local_rank)
