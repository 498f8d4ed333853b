"""Time and memory on sources of many files and of huge scenes. Makes its own files.

python benchmarks/sources.py     (needs 2 GB of scratch disk)
"""

import io
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import PIL.Image
import rasterio

from changen.imagery.open_source import open_source
from changen.imagery.settings import SourceSettings

FILES, VIEWS_A_PLACE = 400_000, 10
PATTERN = (
    np.random.default_rng(0).integers(40, 220, (25, 25, 3), np.uint8).repeat(20, 0).repeat(20, 1)
)

# Measured from a fresh interpreter, as a child's peak starts at its parent's.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure(*arguments: object) -> tuple[float, float]:
    """Seconds and peak GB of one changen command."""
    command = [
        sys.executable,
        "-c",
        LAUNCHER,
        sys.executable,
        "-m",
        "changen",
        *map(str, arguments),
    ]
    start = time.perf_counter()
    peak = int(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def fmow_tree(root: Path, files: int) -> Path:
    """Links to one image a place, which cost no disk."""
    encoded = io.BytesIO()
    PIL.Image.fromarray(PATTERN[:256, :256]).save(encoded, "JPEG")
    for place in range(files // VIEWS_A_PLACE):
        folder = root / "train" / "port" / f"port_{place}"
        folder.mkdir(parents=True)
        first = folder / f"port_{place}_0_rgb.jpg"
        first.write_bytes(encoded.getvalue())
        for view in range(1, VIEWS_A_PLACE):
            os.link(first, folder / f"port_{place}_{view}_rgb.jpg")
    return root


def one_scene(folder: Path, side: int, suffix: str) -> Path:
    folder.mkdir()
    path, across = folder / f"scene.{suffix}", side // len(PATTERN)
    if suffix == "jpg":
        PIL.Image.fromarray(np.tile(PATTERN, (across, across, 1))).save(path)
        return folder
    strip = np.tile(PATTERN, (1, across, 1)).transpose(2, 0, 1)
    profile = {"dtype": "uint8", "tiled": True, "compress": "lzw", "crs": "EPSG:32616"}
    grid = rasterio.Affine.scale(0.5, -0.5)
    with rasterio.open(path, "w", "GTiff", side, side, 3, transform=grid, **profile) as file:
        for top in range(0, side, len(PATTERN)):
            file.write(strip, window=((top, top + len(PATTERN)), (0, side)))
    return folder


def many_files(scratch: Path) -> None:
    large, small = fmow_tree(scratch / "large", FILES), fmow_tree(scratch / "small", 100)
    start = time.perf_counter()
    sum(len(names) for _, _, names in os.walk(large))
    walked = time.perf_counter()
    open_source(SourceSettings(source=str(large)))
    listing = time.perf_counter() - walked
    print(f"listing {FILES:,} files: {listing:.1f} s, {listing / (walked - start):.1f} x os.walk")

    dry_run = ("synth", "--n", "1.2M", "--dry-run", "--out", scratch / "unused", "--source")
    (slow, _), (quick, _) = measure(*dry_run, large), measure(*dry_run, small)
    print(f"--n 1.2M --dry-run: {slow:.1f} s, {slow / quick:.1f} x that on 100 files")

    train = ("train", "--steps", 8, "--cache-dir", scratch, "--source")
    more, less = (measure(*train, root, "--out", f"{root}-model")[1] for root in (large, small))
    print(f"training: peak {more:.2f} GB, {more / less:.2f} x that on 100 files")


def huge_scenes(scratch: Path) -> None:
    synth = ("synth", "--n", 4, "--steps", 2, "--cache-dir", scratch, "--source")
    peaks: list[float] = []
    for side, suffix in [(500, "jpg"), (16_000, "jpg"), (30_000, "tif")]:
        folder = one_scene(scratch / str(side), side, suffix)
        peaks.append(measure(*synth, folder, "--out", f"{folder}-shards")[1])
        print(f"{side:,} px {suffix}: peak {peaks[-1]:.2f} GB, {peaks[-1] / peaks[0]:.2f} x 500 px")


if __name__ == "__main__":
    for benchmark in (many_files, huge_scenes):
        with tempfile.TemporaryDirectory() as place:
            benchmark(Path(place))
