"""The CPU time and F1 of the bundled detector's maps, beside an older revision's.

python benchmarks/detect_speed.py PAIRS [--baseline REVISION]     (PAIRS has A/, B/ and label/)

The two take turns at each pair, in a process each, and do all that `detect` does for two files.
Loading the detector is not timed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np


def serve() -> None:
    """Answers each line that names an earlier image."""
    import changen
    from changen.common.processes.allocator import keep_freed_memory
    from changen.detectors import open_detector

    keep_freed_memory()
    vars(open_detector)["TrainedDetector"] = cache(open_detector.TrainedDetector)
    for line in sys.stdin:
        before = Path(line.strip())
        after, label = (
            next(before.parents[1].glob(f"{one}/{before.stem}.*")) for one in ("B", "label")
        )
        with tempfile.TemporaryDirectory() as scratch:
            start = time.process_time()
            found = changen.detect(before, after, out=Path(scratch, "change.tif")).change == 1
            seconds = time.process_time() - start
        true = cv2.imread(str(label), cv2.IMREAD_GRAYSCALE) > 127
        counts = [true.size / 1e6, 2 * (found & true).sum(), found.sum() + true.sum()]
        print(json.dumps([seconds, *map(float, counts)]), flush=True)


def main() -> None:
    from scale import older_code

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", type=Path)
    parser.add_argument("--baseline", default="a2af3b9")
    options = parser.parse_args()
    paths = sorted((options.pairs.resolve() / "A").iterdir())
    with tempfile.TemporaryDirectory() as work, ExitStack() as stack:
        codes = {
            "baseline": older_code(options.baseline, Path(work)),
            "now": Path(__file__).parents[1],
        }
        servers: dict[str, Any] = {}
        rows: dict[str, list[Any]] = {name: [] for name in codes}
        for name, code in codes.items():
            environment = os.environ | {"PYTHONPATH": str(code), "OMP_NUM_THREADS": "1"}
            pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            server = subprocess.Popen([sys.executable, __file__, "serve"], env=environment, **pipes)
            servers[name] = stack.enter_context(server)
        for path in (paths[0], *paths):  # the first turn loads and warms up
            for name, server in servers.items():
                print(path, file=server.stdin, flush=True)
                rows[name].append(json.loads(server.stdout.readline()))
    totals = {name: np.sum(own[1:], axis=0) for name, own in rows.items()}
    for name, (seconds, megapixels, shared, both) in totals.items():
        pace, ratio = seconds / megapixels, seconds / totals["baseline"][0]
        print(f"{name}: {pace:.2f} s a megapixel, ratio {ratio:.3f}, F1 {shared / both:.4f}")


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["serve"] else main()
