"""The made-up inputs and the jobs of `gpu.py`. They share a process, which imports once."""

import gc
import json
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

import changen
from changen.common.processes.allocator import keep_freed_memory
from changen.common.randomness import stream
from changen.common.tiles import Image, Mask
from changen.imagery.drawn_masks import draw_mask
from changen.imagery.labels.legend import OPENEARTHMAP
from changen.shards.sample import encode_png

KINDS = ("buildings", "land-cover", "unlabelled")
JOBS = (*(f"synth-{kind}" for kind in KINDS), "train", "train-detector", "detect")
SIDE, FIELD = 512, 96
BUILDING = OPENEARTHMAP.names.index("building")
# Roughly as each class looks from above.
COLOURS = np.array(
    [
        *[(0, 0, 0), (160, 135, 105), (115, 130, 85), (140, 138, 132), (90, 90, 95)],
        *[(45, 75, 45), (40, 70, 90), (125, 145, 80), (185, 165, 155)],
    ]
)


class Size(NamedTuple):
    scenes: int
    pairs: int
    steps: int
    crop: dict[str, int]  # what differs from training's defaults
    tiles_across: int  # of the dates that are mapped


ON_GPU, ON_CPU = Size(64, 3000, 600, {}, 16), Size(12, 6, 6, {"size": 64, "batch_size": 4}, 2)


class TimeIsUp(Exception):
    pass


def scene(number: int) -> tuple[Image, Mask]:
    """Fields of each kind of ground, with streets of houses, and their land cover."""
    generator = stream(0, "made up", number)
    heights = generator.standard_normal((BUILDING - 1, *[SIDE // FIELD + 2] * 2), np.float32)
    smooth = [cv2.resize(one, (SIDE, SIDE), interpolation=cv2.INTER_CUBIC) for one in heights]
    cover = (1 + np.argmax(smooth, 0)).astype(np.uint8)
    cover[draw_mask(SIDE, generator) > 0] = BUILDING
    grain = cv2.GaussianBlur(generator.normal(0, 30, (SIDE, SIDE)), (0, 0), 1)[..., None]
    colours = COLOURS * generator.uniform(0.8, 1.2, (len(COLOURS), 1))
    return (colours[cover] + grain).clip(0, 255).astype(np.uint8), cover


def prepare(work: Path) -> dict[str, Any]:
    """Writes the inputs, and tells of the device."""
    import torch

    from changen.common.devices import pick_device
    from changen.detectors.networks.trained import BUNDLED_DETECTORS, read_config, save_detector

    def write(name: str, pixels: Image) -> None:
        (work / name).parent.mkdir(parents=True, exist_ok=True)
        (work / name).write_bytes(encode_png(np.ascontiguousarray(pixels)))

    device = pick_device()
    size = ON_CPU if device.type == "cpu" else ON_GPU
    scenes = [scene(number) for number in range(size.scenes)]
    for number, (image, cover) in enumerate(scenes):
        for kind in KINDS:
            write(f"{kind}/images/{number}.png", image)
        write(f"buildings/masks/{number}.png", (cover == BUILDING) * np.uint8(255))
        write(f"land-cover/masks/{number}.png", cover)
    across = range(size.tiles_across)
    for date, light in enumerate((1.0, 0.8)):
        # The later date has other ground on the diagonal, and another light everywhere.
        numbers = [[y * len(across) + x + date * (x == y) for x in across] for y in across]
        rows = [np.hstack([scenes[one % len(scenes)][0] for one in row]) for row in numbers]
        write(f"date{date}.png", cv2.convertScaleAbs(np.vstack(rows), alpha=light))
    # The default detector's network with random weights, as its own encoders are a download.
    config = replace(read_config(BUNDLED_DETECTORS / "buildings"), fetches_backbone=False)
    (work / "detector").mkdir()
    save_detector(config, config.build(), work / "detector")
    gpu = torch.cuda.get_device_properties(device) if device.type == "cuda" else None
    return {"device": device.type, "uuid": gpu and f"GPU-{gpu.uuid}"}


def job(name: str, work: Path, size: Size) -> tuple[Callable[..., Any], str, str, float]:
    """What to call, the unit of its progress, and what all of that comes to in which other unit."""

    def call(function: Any, *given: Any, **settings: Any) -> Callable[..., Any]:
        return lambda progress: function(*given, progress=progress, **settings)

    out, houses = work / f"out-{name}", work / "buildings"
    if (kind := name.removeprefix("synth-")) != name:
        classes = {"classes": "openearthmap"} if kind == "land-cover" else {}
        run = call(changen.synthesize, source=work / kind, n=size.pairs, out=out, **classes)
        return run, "sample", "pairs", size.pairs
    if name == "detect":
        dates = work / "date0.png", work / "date1.png"
        run = call(changen.detect, *dates, detector=work / "detector", out=work / "change.png")
        return run, "window", "megapixels", (size.tiles_across * SIDE) ** 2 / 1e6
    training: dict[str, Any] = {"out": out, "steps": size.steps} | size.crop
    if name == "train":
        run = call(changen.train_generator, source=houses, **training)
    else:
        run = call(changen.train_detector, data=houses, backbone_weights="random", **training)
    return run, "step", "steps", size.steps


def timed(name: str, work: Path, device: str, deadline: float) -> dict[str, Any]:
    """The rate leaves out the start, and the first fifth of what was done, which warms up."""
    run, counted, unit, amount = job(name, work, ON_CPU if device == "cpu" else ON_GPU)
    marks: list[tuple[float, float]] = []

    def progress(its_unit: str, done: int, total: int) -> None:
        if its_unit == counted:
            marks.append((time.time(), amount * done / total))
            if time.time() > deadline and len(marks) > 1 and done < total:
                raise TimeIsUp

    with suppress(TimeIsUp):
        run(progress)
    assert marks, f"{name} told of no {counted}."
    (start, first), (end, last) = marks[len(marks) // 5], marks[-1]
    return {
        "unit": unit,
        "done": round(last, 2),
        "of": round(amount, 2),
        "a_second": round((last - first) / (end - start), 3) if end > start else None,
        "steady": [start, end],
    }


def main(work: Path, end: float) -> None:
    """Prints a line of JSON for each stage. A job has an even share of the time that is left."""
    import torch

    keep_freed_memory()
    machine = prepare(work)
    print(json.dumps({"stage": "inputs"} | machine), flush=True)
    for number, name in enumerate(JOBS):
        start = time.time()
        try:
            found = timed(name, work, machine["device"], start + (end - start) / len(JOBS[number:]))
        except Exception:
            found = {"error": traceback.format_exc(limit=-4)}
        print(json.dumps({"stage": name, "whole": [start, time.time()]} | found), flush=True)
        gc.collect()
        torch.cuda.empty_cache()


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]))
