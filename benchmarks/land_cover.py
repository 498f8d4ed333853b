"""Change of every kind: detectors that learn from parcels, beside what costs nothing.

    python benchmarks/land_cover.py DATA     (running it again resumes)

DATA holds the open sets, landcover-research/, and clcd/, cdd/ and dsifn-cd/. The first two of those
chose the settings, and the third is only reported.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from yardstick import scene_counts, scores

import changen
from changen.common.files.storage import read_json, write_json
from changen.common.processes.allocator import keep_freed_memory

SETS = ("clcd", "cdd", "dsifn-cd")
WORK, PAIRS = Path("runs/land-cover"), 600
OPEN_IMAGES = ("buildings-open/images", "naip-revisits/B", "landcover-*/images")
SKETCHES = {"method": "inpaint"}
ROWS: dict[str, dict[str, Any]] = {
    "labelled": {},
    "labelled-sketches": SKETCHES,
    "labelled-pseudo-pairs": {"method": "pseudo-pair", "recipe": "land-cover"},
    "unlabelled": {},
    "unlabelled-sketches": SKETCHES,
}
BUNDLED, CVA = ("landcover", "any"), "cva"


def linked(folders: list[Path], data: Path, out: Path, keep_names: bool) -> Path:
    """One source of several folders."""
    out.mkdir(parents=True, exist_ok=True)
    for folder in folders:
        name = folder.name if keep_names else "_".join(folder.relative_to(data).parts)
        if not (out / name).is_symlink():
            (out / name).symlink_to(folder.resolve())
    return out


def source_of(row: str, data: Path, work: Path) -> dict[str, Any]:
    regions = sorted(data.glob("landcover-open/*/"))
    if row.startswith("labelled"):
        regions += sorted(data.glob("landcover-research/*/"))
        return {
            "source": linked(regions, data, work / "land-cover", True),
            "classes": "openearthmap",
        }
    folders = [one for pattern in OPEN_IMAGES for one in data.glob(pattern)]
    folders += [region / "images" for region in regions]
    return {"source": linked(folders, data, work / "open-images", False)}


def pairs_of(row: str, seed: int, data: Path, work: Path) -> Path:
    pairs, source = work / f"{row}-{seed}/pairs", source_of(row, data, work)
    changen.synthesize(n=PAIRS, size=128, seed=seed, out=pairs, **source, **ROWS[row])
    return pairs


def detector_of(row: str, seed: int, data: Path, work: Path) -> Path:
    detector = work / f"{row}-{seed}/detector"
    if not (done := detector.with_name("done.json")).exists():
        pairs = pairs_of(row, seed, data, work)
        write_json(
            done, {"steps": changen.train_detector(data=pairs, seed=seed, out=detector).steps}
        )
    return detector


def f1_of(detector: str | Path, options: argparse.Namespace) -> list[float]:
    counts = (scene_counts(detector, options.data / name, options.work / "scores") for name in SETS)
    return [float(scores(one)[0]) for one in counts]


def untrained_f1(options: argparse.Namespace) -> dict[str, list[float]]:
    if not (path := options.work / "cva.json").exists():
        found = [
            changen.evaluate(detector=CVA, encoder="dinov2-small", data=options.data / name)
            for name in SETS
        ]
        everything = [2 * one.changed_share / (1 + one.changed_share) for one in found]
        write_json(path, {"every pixel": everything, CVA: [one.f1 for one in found]})
    return read_json(path)


def show(name: str, f1: NDArray[np.float64]) -> None:
    """`f1` is (seeds, sets)."""
    columns = np.column_stack([f1, f1.mean(1)]).T
    cells = (
        f"{one.mean():.3f}" + (f" ± {one.std(ddof=1):.3f}" if len(f1) > 1 else "")
        for one in columns
    )
    print("", name, *cells, "", sep=" | ", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=WORK)
    rows = [CVA, *ROWS, *BUNDLED]
    parser.add_argument("--rows", nargs="+", choices=rows, default=rows)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    keep_freed_memory()
    options.work.mkdir(parents=True, exist_ok=True)
    print("", "F1", *SETS, "mean", "", sep=" | ")
    for row in options.rows:
        if row == CVA:
            for name, f1 in untrained_f1(options).items():
                show(name, np.array([f1]))
        elif row in BUNDLED:
            show(row, np.array([f1_of(row, options)]))
        else:
            seeds = range(options.seeds)
            detectors = (detector_of(row, seed, options.data, options.work) for seed in seeds)
            show(row, np.array([f1_of(one, options) for one in detectors]))


if __name__ == "__main__":
    main()
