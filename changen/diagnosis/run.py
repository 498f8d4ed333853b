"""The doctor's probes, in order. They run in another process, so a crash or hang is a finding."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from queue import Empty, Queue
from typing import Any

from changen.common.errors import ChangenError
from changen.common.processes.ranks import LAUNCHERS, launched_share
from changen.common.progress import progress
from changen.diagnosis.findings import Check, Choices, Diagnosis, Timing, best_choices
from changen.diagnosis.settings import INFERENCE, RANKS, TIMINGS, TRAINING, DoctorSettings

PROGRAM = (sys.executable, "-P", "-m", "changen.diagnosis.probes")
OUT_OF_MEMORY, LINES_SHOWN = "out of memory", 3
HUNG_SECONDS = 180.0  # importing from a cluster's file system can take a minute
TIMINGS_SHARE = 0.4  # of --seconds, which timings get however long the checks took
PAPER_PRESETS = ("S", "B", "L", "XL")  # only their embedder can reuse work
RANKS_ADVICE = (
    "Check MASTER_ADDR, NCCL_SOCKET_IFNAME and GLOO_SOCKET_IFNAME, and that each rank has a GPU "
    "of its own. If srun hides the GPUs from one another, add --gpu-bind=none."
)


class ProbeFailed(Exception):
    pass


class ProbeTimedOut(ProbeFailed):
    pass


class Worker:
    """Its process starts at the first question, and again after any that may have harmed it.

    Args:
        alone: Whether to hide from it that a launcher started this process as one of several.
    """

    def __init__(self, alone: bool) -> None:
        launchers = {name for names in LAUNCHERS for name in names}
        self._environment = {
            name: value
            for name, value in os.environ.items()
            if not (alone and (name in launchers or name.startswith("ACCELERATE_")))
        }
        # The very changen that is asking, wherever that was found.
        places = str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")
        self._environment["PYTHONPATH"] = os.pathsep.join(filter(None, places))
        self._process: subprocess.Popen[str] | None = None
        self._held = ExitStack()

    def ask(self, probe: str, *arguments: Any, seconds: float) -> Any:
        process = self._process or self._start()
        with suppress(OSError):  # it has died, which the lack of an answer tells
            print(json.dumps([probe, *arguments]), file=process.stdin, flush=True)
        try:
            line = self._answers.get(timeout=seconds)
        except Empty:
            self.close()
            raise ProbeTimedOut(f"no answer in {seconds:.0f} s") from None
        if not line:
            said = self._said.read_text(errors="replace").strip().splitlines()[-LINES_SHOWN:]
            ending = f"crashed with exit code {process.wait()}"
            self.close()
            raise ProbeFailed("\n".join([ending, *said]))
        answer = json.loads(line)
        if "error" not in answer:
            return answer["result"]
        if not answer["harmless"]:
            self.close()
        raise ProbeFailed(answer["error"])

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
        self._process = None
        with suppress(OSError):
            self._held.close()

    def _start(self) -> "subprocess.Popen[str]":
        folder = self._held.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        self._said = Path(folder, "messages")
        with self._said.open("wb") as messages:
            process = self._process = subprocess.Popen(
                [*PROGRAM, folder],
                env=self._environment | {"CHANGEN_CACHE": folder},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=messages,
                text=True,
            )
        assert process.stdin is not None
        self._held.callback(process.stdin.close)
        self._answers: Queue[str] = Queue()
        threading.Thread(target=_relay, args=(process.stdout, self._answers), daemon=True).start()
        return process


def _relay(lines: Any, answers: Queue[str]) -> None:
    with lines:
        for line in lines:
            answers.put(line)
    answers.put("")


def diagnose(settings: DoctorSettings) -> Diagnosis:
    """Under a launcher all ranks meet, and then the first goes on alone."""
    start, share = time.monotonic(), launched_share()
    checks = (
        [_ranks(settings.device, share.step)] if share.step > 1 and settings.wants(RANKS) else []
    )
    if share.first:
        return Diagnosis({"rank": str(share.first)}, checks, is_main_process=False)
    with closing(Worker(alone=True)) as worker:
        try:
            machine = worker.ask("describe", settings.device, seconds=HUNG_SECONDS)
        except ProbeFailed as error:
            if settings.device != "auto" and "cannot be used" in str(error):
                raise ChangenError(str(error)) from error
            return Diagnosis({}, [*checks, Check("start", "", False, str(error))])
        found = Diagnosis(machine["facts"], checks + _jobs(worker, machine, settings))
        if not settings.wants(TIMINGS):
            return found
        end = max(start + settings.seconds, time.monotonic() + TIMINGS_SHARE * settings.seconds)
        return _timed(found, worker, machine, settings, end)


def _ranks(device: str, ranks: int) -> Check:
    with closing(Worker(alone=False)) as worker:
        try:
            return Check(RANKS, "", True, worker.ask("talk", device, ranks, seconds=HUNG_SECONDS))
        except ProbeFailed as error:
            return Check(RANKS, "", False, f"{error}\n{RANKS_ADVICE}")


def precisions_of(job: str, at_hand: list[str]) -> list[str]:
    """Only painting has tf32. The student keeps to fp32, and SAM shuns fp16."""
    known = {"segment": ["fp32"], "segment-sam": ["fp32", "bf16"]}.get(job, at_hand)
    return [one for one in at_hand if one in known and (one != "tf32" or job.startswith("synth"))]


def _jobs(worker: Worker, machine: dict[str, Any], settings: DoctorSettings) -> list[Check]:
    jobs = filter(settings.wants, (*INFERENCE, *TRAINING))
    wanted = [(job, one) for job in jobs for one in precisions_of(job, machine["precisions"])]
    checks = []
    with progress("check", len(wanted), shown=bool(wanted)) as advance:
        for job, precision in wanted:
            try:
                answer = worker.ask(
                    "check", job, machine["device"], precision, seconds=HUNG_SECONDS
                )
                checks.append(Check(**answer))
            except ProbeFailed as error:
                checks.append(Check(job, precision, False, str(error)))
            advance(1, job)
    return checks


def _timed(
    found: Diagnosis, worker: Worker, machine: dict[str, Any], settings: DoctorSettings, end: float
) -> Diagnosis:
    """Each trial changes one flag of the best so far."""
    device = machine["device"]
    preset = settings.preset or ("tiny" if device == "cpu" else "B")
    size = settings.size or (256 if device == "cpu" else 512)
    timings: list[Timing] = []

    def attempt(command: str, choices: Choices) -> Timing:
        side, left = size if command == "synth" else size // 2, end - time.monotonic()
        try:
            if left <= 0:
                raise ProbeTimedOut
            rate = worker.ask(command, preset, side, device, choices, seconds=left)
            return Timing(command, choices, rate)
        except ProbeTimedOut:
            return Timing(command, choices, None, "out of time; raise --seconds")
        except ProbeFailed as error:
            return Timing(command, choices, None, " ".join(str(error).splitlines()))

    try:
        batches = worker.ask("usual_batches", preset, size, device, seconds=HUNG_SECONDS)
    except ProbeFailed as error:
        return replace(found, checks=[*found.checks, Check(TIMINGS, "", False, str(error))])
    trials = _trials(machine, found.checks, batches["synth"], preset in PAPER_PRESETS)
    with progress("timing", len(trials)) as advance:
        for command, change in trials:
            timings.append(attempt(command, best_choices(timings, command) | change))
            parts = 1
            while (command, change, timings[-1].note) == ("train", {}, OUT_OF_MEMORY):
                if (parts := 2 * parts) > batches["train"]:
                    break
                timings.append(attempt(command, {"accumulation": parts}))
            advance(1, command)
    timed = f"preset {preset}; synth at {size} px in a few steps, train at {size // 2} px"
    return replace(found, timings=timings, timed=timed)


def _trials(
    machine: dict[str, Any], checks: list[Check], batch: int, can_reuse: bool
) -> list[tuple[str, Choices]]:
    """Compiling comes last, as it may use up the time. A precision that failed is not advised."""
    on_cpu, failed = machine["device"] == "cpu", {one.precision for one in checks if not one.ok}
    precisions = [one for one in machine["precisions"] if one not in {machine["usual"], *failed}]
    trials: list[tuple[str, Choices]] = [("synth", {}), ("train", {})]
    trials += [("synth", {"precision": one}) for one in precisions]
    trials += [("train", {"precision": one}) for one in precisions if one != "tf32"]
    trials += [("synth", {"batch_size": one}) for one in (batch // 2, 2 * batch, 4 * batch) if one]
    trials += [("train", {"mask_reuse": "off" if on_cpu else "on"})] if can_reuse else []
    changes: list[Choices] = [{"attention": "xformers"}] if find_spec("xformers") else []
    changes.append({"compile": True})
    return trials + [(command, one) for one in changes for command in ("synth", "train")]
