"""Starts Accelerate for one job under any launcher, and lets its ranks agree to stop."""

import os
import signal
import subprocess
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as distributed
from accelerate import Accelerator, PartialState
from accelerate.state import AcceleratorState
from accelerate.utils import gather_object, parse_choice_from_env, parse_flag_from_env

from changen.common.devices import pick_device, pick_precision
from changen.common.errors import ChangenError, first_line, require
from changen.common.processes.ranks import TORCHRUN, launched_share, launcher
from changen.common.processes.signals import Stopped
from changen.training.settings import LoopSettings


def start_accelerator(settings: LoopSettings, out: Path | None = None) -> Accelerator:
    """With precision `auto`, a choice made by `accelerate launch --mixed_precision` stands."""
    adopted = adopt_the_launchers_ranks()
    # Told of no CPU, Accelerate would let each of torchrun's ranks train alone.
    cpu = parse_flag_from_env("ACCELERATE_USE_CPU") or pick_device().type == "cpu"
    if not cpu:
        _name_the_device_as_local_rank()
    launched = parse_choice_from_env("ACCELERATE_MIXED_PRECISION", "no")
    wanted = launched if settings.precision == "auto" and launched != "no" else settings.precision
    _forget_the_last_job(cpu)
    state = PartialState(cpu, timeout=timedelta(minutes=settings.timeout_minutes))
    precision = pick_precision(wanted, state.device)
    accelerator = Accelerator(cpu=cpu, mixed_precision="no" if precision == "fp32" else precision)
    pieces = accelerator.num_processes * settings.accumulation
    require(
        not (adopted and out) or len(set(gather_object([str(out)]))) == 1,
        "The tasks of srun or mpirun train one model together, but were given different --out "
        "folders. To let each train its own, set RANK=0 WORLD_SIZE=1.",
    )
    require(
        settings.batch_size % pieces == 0,
        f"batch_size {settings.batch_size} cannot be shared among {accelerator.num_processes} "
        f"processes with accumulation {settings.accumulation}. Use a multiple of {pieces}.",
    )
    return accelerator


def _forget_the_last_job(cpu: bool) -> None:
    """Accelerate keeps one precision and device for a whole process, and refuses another."""
    last = PartialState._shared_state
    # `end_training` closes the process group, which a new state opens again.
    closed = last.get("num_processes", 1) > 1 and not torch.distributed.is_initialized()
    AcceleratorState._reset_state(reset_partial_state=closed or last.get("_cpu") != cpu)


def adopt_the_launchers_ranks() -> bool:
    """Under srun or mpirun, sets torchrun's variables, which are those that Accelerate reads."""
    share = launched_share()
    if launcher() is TORCHRUN or share.step == 1:
        return False
    if "MASTER_ADDR" not in os.environ:
        os.environ["MASTER_ADDR"] = _first_host(share.step)
    # Jobs that share a machine need ports of their own.
    os.environ.setdefault(
        "MASTER_PORT", str(20_000 + int(os.environ.get("SLURM_JOB_ID", 9500)) % 10_000)
    )
    os.environ.update(zip(TORCHRUN, map(str, share), strict=True))
    return True


def _name_the_device_as_local_rank() -> None:
    """Accelerate gives DDP and its barriers the local rank as their device.

    Under `srun --gpus-per-task=1`, each task sees one GPU, which is number 0 whatever its rank.
    """
    if (rank := int(os.environ.get("LOCAL_RANK", -1))) > 0:
        os.environ["LOCAL_RANK"] = str(rank % torch.accelerator.device_count())


def _first_host(ranks: int) -> str:
    if nodes := os.environ.get("SLURM_STEP_NODELIST"):
        if os.environ.get("SLURM_STEP_NUM_NODES") == "1":
            return "127.0.0.1"
        listed = subprocess.run(
            ["scontrol", "show", "hostnames", nodes], capture_output=True, text=True
        )
        if listed.stdout:
            return listed.stdout.split()[0]
    names = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MV2_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")
    require(
        str(ranks) in map(os.environ.get, names),
        "These tasks lie on several machines. Set MASTER_ADDR to the name of the first.",
    )
    return "127.0.0.1"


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
                f"The ranks cannot reach each other over Gloo: {first_line(error)}\n"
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
