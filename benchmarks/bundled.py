"""Speed of the bundled models, and whether their pictures follow their labels.

python benchmarks/bundled.py DATA     (DATA holds buildings-open/ and landcover-dubai/)
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from changen.shards.sample import Sample
from changen.shards.tar import read_shard, shard_name
from changen.synthesis.planning import make_plan
from changen.synthesis.run import open_method, synthesise
from changen.synthesis.settings import SynthSettings

SOURCES = {
    "buildings": "buildings-open",
    "contours": "buildings-open/images",
    "landcover": "landcover-dubai",
}


def make(source: Path, **settings: Any) -> tuple[list[Sample], float]:
    """The samples, and the median seconds between batches."""
    with tempfile.TemporaryDirectory() as out:
        plan, ends = make_plan(SynthSettings(source=str(source), out=Path(out), **settings)), []
        synthesise(
            open_method(plan), plan.open_shards(), [0], lambda _: ends.append(time.perf_counter())
        )
        return list(read_shard(Path(out, shard_name(0)))), float(np.median(np.diff(ends)))


def contrast(samples: list[Sample]) -> float:
    """Mean absolute difference between the dates: changed pixels over unchanged ones."""
    change = np.stack([sample.changes[0] for sample in samples])
    before, after = np.stack([sample.images for sample in samples], axis=1).astype(float)
    difference = np.abs(after - before).mean(axis=-1)
    return difference[change == 1].mean() / difference[change == 0].mean()


def drift(samples: list[Sample]) -> tuple[float, float]:
    """The last date over the second, in spread of values and in fine detail."""
    dates = np.stack([sample.images for sample in samples], axis=1).astype(float)
    spread = dates.std(axis=(2, 3)).mean(axis=(1, 2))
    detail = np.abs(np.diff(dates, axis=2)).mean(axis=(1, 2, 3, 4))
    return spread[-1] / spread[1], detail[-1] / detail[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", choices=SOURCES, action="append")
    arguments = parser.parse_args()
    print("model | s a pair | visibility of change | without change | contrast kept | detail kept")
    names = arguments.model or SOURCES
    for name in names:
        source = arguments.data / SOURCES[name]
        _, seconds = make(source, n=6, size=256, batch_size=1)
        pairs, _ = make(source, n=40, size=128, batch_size=4)
        spread, detail = drift(make(source, n=8, size=128, batch_size=4, frames=8)[0])
        idle = sum(not sample.facts["changed_share"] for sample in pairs)
        print(
            f"{name} | {seconds:.2f} | {contrast(pairs):.1f} | "
            f"{idle} of {len(pairs)} | {spread:.2f} | {detail:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
