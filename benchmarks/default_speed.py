"""The time that the default `synth` takes on one core, beside an older revision's.

python benchmarks/default_speed.py DATA [--baseline REVISION] [--only pairs host start]

The two take turns, in a process each. Times are the CPU's, and the median of the turns is given.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from feeder import Feeder
from scale import PROJECT, older_code

CACHED = "no labels, contours cached"
KINDS: dict[str, dict[str, Any]] = {
    "buildings": {"source": "buildings-open"},
    "land cover": {"source": "landcover-open", "classes": "openearthmap"},
    "no labels": {"source": "buildings-open/images"},  # each turn has an empty cache of contours
    CACHED: {"source": "buildings-open/images"},
}
PAIRS, FED_PAIRS = 32, 400


def show(name: str, measure: Callable[[str], float], turns: int) -> None:
    rounds = [[measure(version) for version in ("before", "now")] for _ in range(turns)]
    before, now = map(statistics.median, zip(*rounds, strict=True))
    ratios = ", ".join(f"{new / old:.2f}" for old, new in rounds)
    print(
        name,
        f"{before * 1e3:,.1f}",
        f"{now * 1e3:,.1f}",
        f"{now / before:.2f} ({ratios})",
        sep=" | ",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--baseline", default="a2af3b9")
    parser.add_argument("--only", nargs="+", default=["pairs", "host", "start"])
    parser.add_argument("--turns", type=int, default=3)
    options, core = parser.parse_args(), [min(os.sched_getaffinity(0))]
    with tempfile.TemporaryDirectory() as scratch:
        codes = {"before": older_code(options.baseline, Path(scratch)), "now": PROJECT}
        with Feeder(codes["before"], core) as before, Feeder(codes["now"], core) as now:
            feeders = {"before": before, "now": now}
            before.times(), now.times()

            def synth(
                version: str, kind: str, has_model: bool, clock: str = "all", **more: Any
            ) -> float:
                folder = Path(tempfile.mkdtemp(dir=scratch))
                count = PAIRS if has_model else FED_PAIRS
                job = KINDS[kind] | {"source": options.data / KINDS[kind]["source"], "n": count}
                cache = Path(scratch if kind == CACHED else folder, "cache")
                job |= {"out": folder / "out", "cache_dir": cache} | more
                feeders[version].begin(job, has_model)
                return feeders[version].times()[clock] / count

            def start(version: str) -> float:
                command = [sys.executable, "-m", "changen", "synth", "--source", "layouts"]
                command += ["--n", "1", "--out", tempfile.mkdtemp(dir=scratch)]
                spent = sum(os.times()[2:4])
                subprocess.run(command, cwd=codes[version], check=True, capture_output=True)
                return sum(os.times()[2:4]) - spent

            print("Milliseconds | Before | Now | Ratio (of each turn)")
            for kind in KINDS if "pairs" in options.only else ():
                if kind == CACHED:
                    synth("before", kind, True), synth("now", kind, True)
                show(f"A pair: {kind}", lambda one: synth(one, kind, True), options.turns)  # noqa: B023
            if "host" in options.only:
                show(
                    "A pair without the model",
                    lambda one: synth(one, "buildings", False),
                    options.turns,
                )
                show(
                    "Of that in the main process, with two workers",
                    lambda one: synth(one, "buildings", False, "own", workers=2),
                    1,
                )
            if "start" in options.only:
                start("before"), start("now")  # so that both are compiled
                show("layouts --n 1", start, options.turns)


if __name__ == "__main__":
    main()
