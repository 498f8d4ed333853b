"""Time and memory on sources of many files and of huge scenes. Makes its own files.

python benchmarks/sources.py [many_files|huge_scenes|large_jpegs|many_polygons]

It needs 2 GB of scratch disk.
"""

import io
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Literal

import numpy as np
import PIL.Image
import pyogrio.raw
import rasterio
import shapely

import changen
from changen.imagery.open_source import open_source
from changen.imagery.settings import SourceSettings
from changen.imagery.tiling import TileReader
from changen.segmenters.open_segmenter import open_segments
from changen.segmenters.student.segmenter import StudentSegmenter
from changen.training.generator.crops import Crops, GroupedCrops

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


def large_jpegs(scratch: Path) -> None:
    """The training loader's crops a second, with a cold cache of contours and then a warm one."""
    grain = np.random.default_rng(0).integers(-12, 12, PATTERN.shape)
    patch = (PATTERN + grain).astype(np.uint8)
    for place, side in enumerate(np.linspace(3000, 6000, 8, dtype=int).tolist()):
        (folder := scratch / f"fmow/train/port/port_{place}").mkdir(parents=True)
        # Shifted, so that no two blocks are alike and share an entry of the cache.
        pixels = np.tile(patch[place:, : 499 - place], (13, 13, 1))[:side, :side]
        PIL.Image.fromarray(pixels).save(folder / f"port_{place}_0_rgb.jpg", quality=90)

    def crops_a_second(segmenter: Literal["student", "regions"], each: int, count: int) -> float:
        settings = SourceSettings(source=f"{scratch}/fmow", segmenter=segmenter, cache_dir=scratch)
        tiles = TileReader(open_source(settings), 256, 0, outliner=open_segments(settings))
        crops = Crops(tiles) if each == 1 else GroupedCrops(tiles, 0, 1, each, batch_size=8)
        start = time.perf_counter()
        for index in range(count):
            crops[index]
        return count / (time.perf_counter() - start)

    StudentSegmenter()(PATTERN)  # imports PyTorch
    for cache in ("cold", "warm"):
        one, many = crops_a_second("regions", 1, 16), crops_a_second("student", 32, 256)
        print(
            f"{cache} cache: {many:.1f} crops/s with the student, {many / one:.1f} x the "
            f"{one:.2f} of a decode for each crop with regions"
        )
    print(
        changen.synthesize(
            source=scratch / "fmow", n="1k", out=scratch / "unused", dry_run=True
        ).forecast
    )


def many_polygons(scratch: Path) -> None:
    """Tiles of 1,000 rasters under one file of 100,000 polygons, against the same with masks."""
    profile = {"dtype": "uint8", "crs": "EPSG:32616"}
    boxes, mask = [], np.zeros((1, 256, 256), np.uint8)
    corners = np.mgrid[4:250:25, 4:250:25].reshape(2, -1)
    for x, y in corners.T:
        mask[0, y : y + 14, x : x + 14] = 1
    for number in range(1000):
        left, top = 500_000 + 128 * (number % 32), 4_000_000 - 128 * (number // 32)
        grid = rasterio.Affine(0.5, 0, left, 0, -0.5, top)
        for folder, bands in (
            ("a/images", PATTERN[:256, :256].transpose(2, 0, 1)),
            ("a/masks", mask),
        ):
            (scratch / folder).mkdir(parents=True, exist_ok=True)
            path = scratch / folder / f"{number}.tif"
            with rasterio.open(
                path, "w", "GTiff", 256, 256, len(bands), transform=grid, **profile
            ) as file:
                file.write(bands)
        east, north = left + corners[0] / 2, top - corners[1] / 2
        boxes += list(shapely.box(east, north - 7, east + 7, north))
    (scratch / "b").mkdir()
    (scratch / "b/images").symlink_to(scratch / "a/images")
    options = {"geometry_type": "Polygon", "crs": profile["crs"]}
    pyogrio.raw.write(scratch / "b/buildings.gpkg", shapely.to_wkb(boxes), [], [], **options)
    seconds = []
    for folder in "ab":
        start = time.perf_counter()
        tiles = TileReader(open_source(SourceSettings(source=str(scratch / folder))), 256, 0)
        assert all(np.array_equal(tiles.tile(index).mask, mask[0]) for index in range(1000))
        seconds.append(time.perf_counter() - start)
    print(f"100,000 polygons: {seconds[1]:.1f} s, {seconds[1] / seconds[0]:.1f} x masks")


if __name__ == "__main__":
    known = {one.__name__: one for one in (many_files, huge_scenes, large_jpegs, many_polygons)}
    for name in sys.argv[1:] or known:
        with tempfile.TemporaryDirectory() as place:
            known[name](Path(place))
