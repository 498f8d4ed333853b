"""How synthesis scales with pairs, source files and processes, and what all but the model costs.

python benchmarks/scale.py [DATA]     (DATA holds buildings-open/; without it, scenes are drawn)
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import cycle, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from changen.imagery.drawn_masks import draw_mask
from changen.shards.writer import ShardWriter
from changen.synthesis.planning import make_plan
from changen.synthesis.settings import SynthSettings
from changen.synthesis.storyline import Storyteller
from changen.synthesis.tile_order import tiles_in_order

SHARD_SIZE = 8


class Run(NamedTuple):
    peak_mb: float
    seconds_a_pair: float  # the median over shards, so without start-up
    wall_seconds: float


def scenes(data: Path | None, work: Path) -> list[tuple[Path, Path]]:
    if data:
        masks = sorted((data / "buildings-open/masks").resolve().glob("rf_*.png"))[:100]
        return [(mask.parent.parent / f"images/{mask.stem}.jpg", mask) for mask in masks]
    generator, made = np.random.default_rng(0), []
    for number in range(20):
        mask = draw_mask(512, generator)
        ground = cv2.resize(generator.integers(40, 140, (128, 128, 3), np.uint8), (512, 512))
        made.append((work / f"{number}.jpg", work / f"{number}.png"))
        cv2.imwrite(str(made[-1][0]), ground + mask[..., None] * 90)
        cv2.imwrite(str(made[-1][1]), mask * 255)
    return made


def linked_source(root: Path, originals: list[tuple[Path, Path]], count: int) -> Path:
    for place, folder in enumerate(("images", "masks")):
        (root / folder).mkdir(parents=True)
        for number, files in zip(range(count), cycle(originals)):
            (root / folder / f"{number}{files[place].suffix}").symlink_to(files[place])
    return root


def synth(source: Path, out: Path, pairs: int, processes: int = 1) -> Run:
    """With the bundled model at 128 px, and one thread a process."""
    command = [sys.executable, "-m", "changen", "synth", "--source", source, "--out", out]
    command += ["--n", pairs, "--size", 128, "--shard-size", SHARD_SIZE, "--device", "cpu"]
    start = time.perf_counter()
    jobs = [
        subprocess.Popen(
            [*map(str, command), "--part", f"{part}/{processes}"],
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            stdout=subprocess.DEVNULL,
        )
        for part in range(processes)
    ]
    endings = [os.wait4(job.pid, 0) for job in jobs]
    wall = time.perf_counter() - start
    if any(status for _, status, _ in endings):
        sys.exit("changen synth failed.")
    written = [path.stat().st_mtime for path in sorted(out.glob("*.tar"))]
    gaps = [b - a for part in range(processes) for a, b in pairwise(written[part::processes])]
    peak = max(usage.ru_maxrss for _, _, usage in endings) / 1024
    return Run(peak, statistics.median(gaps) / SHARD_SIZE / processes, wall)


def pairs_a_second_without_model(source: Path, out: Path, pairs: int = 300) -> float:
    """Read, events, encode and write at 256 px, by processor time. Date 1 stands in for date 2."""
    cv2.setNumThreads(0)
    plan = make_plan(SynthSettings(source=str(source), n=pairs, out=out, redevelopment=0))
    shards, reader = plan.open_shards(), plan.reader()
    tell, writer = Storyteller(plan, reader), ShardWriter(shards, dict)
    shards.begin()
    start = time.process_time()
    for story in map(tell, range(pairs), tiles_in_order(reader, range(pairs), out)):
        assert story.tile.image is not None
        writer.write([story.sample([story.tile.image] * 2)])
    return pairs / (time.process_time() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--pairs", type=int, default=40, help="of the small run")
    parser.add_argument("--files", type=int, default=1000, help="images of the small run")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        originals = scenes(options.data, work)
        few = linked_source(work / "few", originals, options.files)
        many = linked_source(work / "many", originals, 10 * options.files)
        small = synth(few, work / "small", options.pairs)
        large = synth(many, work / "large", 10 * options.pairs)
        two = synth(many, work / "two", 10 * options.pairs, processes=2)
        results: dict[str, Any] = {
            "peak_mb": small.peak_mb,
            "seconds_a_pair": small.seconds_a_pair,
            "memory_at_ten_times": large.peak_mb / small.peak_mb,
            "time_a_pair_at_ten_times": large.seconds_a_pair / small.seconds_a_pair,
            "two_processes": large.seconds_a_pair / two.seconds_a_pair,
            "two_processes_with_start_up": large.wall_seconds / two.wall_seconds,
            "pairs_a_second_without_model": pairs_a_second_without_model(few, work / "rest"),
        }
        results["bytes_a_pair"] = (work / "rest/000000.tar").stat().st_size / 300
    table = "\n".join(f"{name:30}{value:12,.2f}" for name, value in results.items())
    print(json.dumps(results) if options.json else table)


if __name__ == "__main__":
    main()
