"""All that changen can tell of a GPU, in under nine minutes, with no network and no data.

    python benchmarks/gpu.py [--out gpu.json]

It times whole runs of `synth`, training and `detect` on made-up PNGs, with default settings, and
then runs `doctor` and the `gpu` tests. On a CPU all of it is small. A job that runs out of its
share of the time still gives its rate so far. The detectors have random weights.

The idle share is that of the time in which no kernel ran, by `nvidia-smi`, which also gives the
memory, and counts other users of that GPU too. On a CPU it is that of this process's cores.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from changen.common.processes.threads import own_cores

PROJECT = Path(__file__).resolve().parents[1]
# Each part ends by this share of the time. Jobs aim to end earlier, as they stop between batches.
JOBS_AIM, JOBS_END, DOCTOR_END = 0.45, 0.58, 0.84
PAUSE, MEMORY_EVERY, LINES_KEPT = 0.25, 8, 15  # summing up a process's memory slows it
SMALL_DOCTOR = ("--only", "synth,train,detect,timings", "--size", "64", "--seconds", "40")
OUTCOME = re.compile(r"^(tests\S+::\S+) (PASSED|FAILED|ERROR|SKIPPED)", re.MULTILINE)


class Reading(NamedTuple):
    time: float
    host_mb: float
    cpu_seconds: dict[int, float]  # by process
    gpu: tuple[float, float] | None  # the share of the time that it was busy, and megabytes


class Ran(NamedTuple):
    out: str
    error: str | None
    readings: list[Reading]


def read_gpu(uuid: str) -> tuple[float, float] | None:
    """`None` where the driver does not tell, as for a slice of a GPU."""
    query = ["--query-gpu=utilization.gpu,memory.used", "--format=csv,noheader,nounits"]
    with suppress(OSError, ValueError, subprocess.SubprocessError):
        said = subprocess.check_output(["nvidia-smi", "-i", uuid, *query], text=True, timeout=5)
        busy, mebibytes = map(float, said.split(","))
        return busy / 100, mebibytes * 2**20 / 1e6
    return None


def family_of(process: psutil.Process) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return [process, *process.children(recursive=True)]
    return []


def told_in(output: str) -> list[dict[str, Any]]:
    """The stages that `gpu_jobs.py` has finished."""
    return [json.loads(line) for line in re.findall(r'^\{"stage".*\}$', output, re.MULTILINE)]


def reading_of(process: psutil.Process, uuid: str | None, with_memory: bool) -> Reading:
    """Memory is summed over the workers, less what each shares with others."""
    memory, seconds = 0.0, {}
    for one in family_of(process):
        with suppress(psutil.Error):
            seconds[one.pid] = sum(one.cpu_times()[:2])
            if with_memory:
                held = one.memory_full_info()
                memory += getattr(held, "pss", held.uss) / 1e6
    return Reading(time.time(), memory, seconds, read_gpu(uuid) if uuid else None)


def run(arguments: list[Any], work: Path, deadline: float, watched: bool = False) -> Ran:
    paths = os.pathsep.join(filter(None, [str(PROJECT), os.environ.get("PYTHONPATH")]))
    # Empty caches, so that it runs here as it would on a machine that has never had a network.
    caches = {"HF_HOME": str(work / "hub"), "CHANGEN_CACHE": str(work / "cache")}
    variables = os.environ | caches | {"HF_HUB_OFFLINE": "1", "PYTHONPATH": paths}
    readings: list[Reading] = []
    command = [sys.executable, *map(str, arguments)]
    with (work / "out").open("w+") as out, (work / "err").open("w+") as err:
        process = psutil.Popen(command, stdout=out, stderr=err, env=variables, cwd=PROJECT)
        try:
            while process.poll() is None and time.time() < deadline:
                if watched and (told := told_in((work / "out").read_text(errors="replace"))):
                    with_memory = len(readings) % MEMORY_EVERY == 0
                    readings.append(reading_of(process, told[0]["uuid"], with_memory))
                time.sleep(PAUSE)
        finally:
            if is_late := process.poll() is None:
                for one in family_of(process):
                    with suppress(psutil.Error):
                        one.kill()
                process.wait()
    said = (work / "err").read_text(errors="replace").splitlines()[-LINES_KEPT:]
    error = "\n".join(["out of time" if is_late else f"exit code {process.returncode}", *said])
    failed = is_late or process.returncode
    return Ran((work / "out").read_text(errors="replace"), error if failed else None, readings)


def load_of(readings: list[Reading], job: dict[str, Any], device: str | None) -> dict[str, Any]:
    """Memory at its peak; the rest while the job ran steadily."""
    (start, end), span = job["whole"], job.get("steady", (0, 0))
    steady = [one for one in readings if span[0] <= one.time <= span[1]]
    own = [one for one in readings if start <= one.time <= end]
    cores = idle = None
    if len(steady) > 1:
        latest = {pid: spent for one in steady for pid, spent in one.cpu_seconds.items()}
        spent = sum(latest.values()) - sum(steady[0].cpu_seconds.values())
        cores = round(spent / (steady[-1].time - steady[0].time), 2)
        if busy := [one.gpu[0] for one in steady if one.gpu]:
            idle = round(1 - sum(busy) / len(busy), 3)
        elif device == "cpu":
            idle = round(max(0, 1 - cores / own_cores()), 3)
    return {
        "seconds": round(end - start, 1),
        "idle_share": idle,
        "cores_busy": cores,
        "host_mb": max((round(one.host_mb) for one in own if one.host_mb), default=None),
        "device_mb": max((round(one.gpu[1]) for one in own if one.gpu), default=None),
    }


def jobs(work: Path, aim: float, deadline: float) -> dict[str, Any]:
    ran = run([Path(__file__).resolve().with_name("gpu_jobs.py"), work, aim], work, deadline, True)
    found = {one.pop("stage"): one for one in told_in(ran.out)}
    device = found.pop("inputs", {}).get("device")
    found = {name: one | load_of(ran.readings, one, device) for name, one in found.items()}
    for one in found.values():
        one.pop("whole"), one.pop("steady", None)
    failed = [name for name, one in found.items() if "error" in one]
    return {"device": device, "jobs": found, "error": ran.error or ", ".join(failed) or None}


def doctor(work: Path, deadline: float, device: str | None) -> dict[str, Any]:
    own = ("--seconds", max(1, 0.6 * (deadline - time.time())))
    flags = ["--json", *(SMALL_DOCTOR if device == "cpu" else own)]
    ran = run(["-m", "changen", "doctor", *flags], work, deadline)
    return (json.loads(ran.out) if ran.out.startswith("{") else {}) | {"error": ran.error}


def tests(work: Path, deadline: float) -> dict[str, Any]:
    paths = sorted((PROJECT / "tests").rglob("test_*.py"))
    marked = [one.relative_to(PROJECT) for one in paths if "mark.gpu" in one.read_text("utf-8")]
    # `doctor` has just timed every flag.
    chosen = ["-m", "gpu", "-k", "not every_flag_can_be_timed", "-p", "no:cacheprovider"]
    ran = run(["-u", "-m", "pytest", "-v", *chosen, *marked], work, deadline)
    outcomes = dict(OUTCOME.findall(ran.out))
    failed = [test for test, outcome in outcomes.items() if outcome in ("FAILED", "ERROR")]
    found: dict[str, Any] = {**Counter(map(str.lower, outcomes.values())), "failures": failed}
    found |= {"output": ran.out.splitlines()[-4 * LINES_KEPT :]} if ran.error else {}
    return found | {"error": ran.error}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=Path("gpu.json"))
    parser.add_argument("--minutes", type=float, default=8.8, help="for all of it")
    options = parser.parse_args()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    start = time.time()
    results: dict[str, dict[str, Any]] = {}

    def by(share: float) -> float:
        return start + share * 60 * options.minutes

    def note(name: str, found: dict[str, Any]) -> None:
        results[name] = found | {"ended_after_seconds": round(time.time() - start)}
        options.out.write_text(json.dumps(results, indent=2) + "\n")
        print(f"{name}: {found['error'] or 'done'}", file=sys.stderr)

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        work = Path(folder)
        note("runs", jobs(work, by(JOBS_AIM), by(JOBS_END)))
        note("doctor", doctor(work, by(DOCTOR_END), results["runs"]["device"]))
        note("tests", tests(work, by(1)))
    print(options.out)
    sys.exit(any(one["error"] for one in results.values()))


if __name__ == "__main__":
    main()
