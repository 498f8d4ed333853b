"""Whether the bundled generators paint what their masks say, and how like real tiles that looks.

    python benchmarks/realism.py DATA     (running it again resumes)

DATA holds buildings-xbd/, buildings-open/ and landcover-research/. Each model is judged by
`changen inspect`. With `--model DIR`, that model is judged in their place.
"""

import argparse
import time
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import timm
import torch
from timm.data import IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD

import changen
from changen.common.devices import pick_device
from changen.common.files.storage import read_json, write_json
from changen.common.processes.allocator import keep_freed_memory
from changen.inspection.figures import Features, distances_of
from changen.shards.tar import read_shard

SMALL: dict[str, Any] = {"n": 256, "size": 128}
# So that the generator is judged, and not what is drawn over its work.
PAINT_ALONE = {"another_day": 0, "repainting": 0, "either_date": False, "unchanged_share": 0}
HOUSES_ALONE = PAINT_ALONE | {
    "estates": 0,
    "doubt_labels": False,
    "object_focus": 1,
}
# The generators learn from DINOv2's features, in which `inspect` measures, and not from this one's.
STRANGER = "resnet50.a1_in1k"


class Case(NamedTuple):
    source: str
    settings: dict[str, Any]
    rows: dict[str, dict[str, Any]]


BUILDINGS: dict[str, dict[str, Any]] = {
    "buildings": HOUSES_ALONE | {"model": "buildings", "fast": False},
    "fast": HOUSES_ALONE | {"model": "buildings", "fast": True},
    "scale-2": HOUSES_ALONE | {"model": "buildings", "condition_scale": 2},
}
CASES = {
    "xbd": Case(
        "buildings-xbd",
        {"n": 128, "redevelopment": 0, "creation_weight": 1},
        BUILDINGS | {"default": {}},
    ),
    "layouts": Case("layouts", SMALL, BUILDINGS),
    "land-cover": Case(
        "landcover-research",
        SMALL | {"classes": "openearthmap"},
        {
            "landcover-edits": PAINT_ALONE | {"model": "landcover", "events": ["edit"]},
            "landcover": PAINT_ALONE | {"model": "landcover"},
        },
    ),
}


@cache
def stranger() -> torch.nn.Module:
    return timm.create_model(STRANGER, pretrained=True, num_classes=0).to(pick_device()).eval()


@torch.inference_mode()
def features(shards: Path, date: int) -> Features:
    found = []
    for sample in chain.from_iterable(map(read_shard, sorted(shards.glob("*.tar")))):
        dates = sample.images[:: -1 if sample.is_reversed else 1]  # the real one first
        image = (dates[date] / 255 - IMAGENET_DEFAULT_MEAN) / IMAGENET_DEFAULT_STD
        pixels = torch.from_numpy(image).float().permute(2, 0, 1)[None]
        found.append(stranger()(pixels.to(pick_device())))
    return torch.cat(found).cpu().numpy()


def rows_of(case: str, options: argparse.Namespace) -> dict[str, dict[str, Any]]:
    rows = CASES[case].rows
    if options.model:
        name, own = options.model.name, HOUSES_ALONE | {"model": str(options.model)}
        rows = {name: own | {"fast": False}, f"{name}-fast": own | {"fast": True}}
    return {row: rows[row] for row in options.rows or rows if row in rows}


def judged(case: str, row: str, options: argparse.Namespace) -> dict[str, Any]:
    shards = options.work / f"{case}-{row}"
    if not (path := options.work / f"{case}-{row}.json").exists():
        source, settings, _ = CASES[case]
        reference = None
        if source == "layouts":  # they have no real date
            reference, real = options.work / "real", options.data / "buildings-open"
            changen.synthesize(
                source=real, method="inpaint", out=reference, **settings, **HOUSES_ALONE
            )
        else:
            source = str(options.data / source)
        is_new, start = not shards.exists(), time.perf_counter()
        changen.synthesize(source=source, out=shards, **settings, **rows_of(case, options)[row])
        pace = {"seconds": (time.perf_counter() - start) / settings["n"] if is_new else None}
        figures = changen.inspect(folder=shards, reference=reference).as_dict() | pace
        other = distances_of(features(shards, 1), features(reference or shards, 0))
        write_json(path, figures | {"stranger_excess": other.frechet - other.frechet_of_real})
    return read_json(path)


def share(counts: dict[str, int]) -> str:
    return f"{counts['count'] / counts['of']:.1%} of {counts['of']}" if counts["of"] else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("runs/realism"))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rows", nargs="+", help="default: all of each case")
    parser.add_argument("--model", type=Path, help="its rows are its name, and NAME-fast")
    options = parser.parse_args()
    keep_freed_memory()
    print("case | row | shown | ghosts | leak | Fréchet | real | excess | ResNet's | s a pair")
    for case in options.cases:
        for row in rows_of(case, options):
            found = judged(case, row, options)
            building, distances = found["classes"]["building"], found["distances"]
            made, real = distances["frechet"], distances["frechet_of_real"]
            print(
                f"{case} | {row} | {share(building['created_shown'])} | "
                f"{share(building['ghosts'])} | {found['leak']:.2f} | {made:.0f} | {real:.0f} | "
                f"{made - real:.0f} | {found['stranger_excess']:.1f} | "
                f"{found['seconds'] and round(found['seconds'], 2)}",
                flush=True,
            )


if __name__ == "__main__":
    main()
