"""Small made-up imagery, files and models."""

import io
import json
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import cv2
import numpy as np
import PIL.Image
import pytest
import rasterio
import torch
import warm_python

from changen.common.tiles import BUILDING_CLASSES, Window
from changen.detectors.detector import Detector, Prediction
from changen.generator.patch_autoencoder import PatchAutoencoder
from changen.generator.pipeline import ChangenPipeline
from changen.generator.rsdit import RSDiT
from changen.generator.sampling.objectives import OBJECTIVES
from changen.imagery.open_source import open_source
from changen.imagery.scene import OpenScene
from changen.imagery.settings import SourceSettings

PROJECT = Path(__file__).parent.parent
SHARED = PROJECT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")


def scene(seed=0, height=96, width=112):
    """Textured ground with a few bright roofs, and its 0/1 mask."""
    generator = np.random.default_rng(seed)
    coarse = generator.integers(50, 130, (6, 6, 3), np.uint8)
    image = cv2.resize(coarse, (width, height), interpolation=cv2.INTER_LINEAR)
    image += generator.integers(0, 6, image.shape, np.uint8)
    mask = np.zeros((height, width), np.uint8)
    for y in range(6, height - 18, 30):
        for x in range(6, width - 18, 34):
            if generator.random() < 0.6 or not mask.any():
                mask[y : y + 12, x : x + 14] = 1
                image[y : y + 12, x : x + 14] = generator.integers(180, 255, 3)
    return image, mask


def save(path, pixels, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    picture = pixels if isinstance(pixels, PIL.Image.Image) else PIL.Image.fromarray(pixels)
    picture.save(path, **options)
    return path


def save_tiff(path, pixels, **profile):
    path.parent.mkdir(parents=True, exist_ok=True)
    bands = np.moveaxis(np.atleast_3d(pixels), -1, 0)
    count, height, width = bands.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=bands.dtype, **profile
    ) as file:
        file.write(bands)
    return path


def paletted(ids, colours):
    picture = PIL.Image.fromarray(ids)
    picture.putpalette([channel for colour in colours for channel in colour])
    return picture


def labelled_folder(root, count=4):
    for number in range(count):
        image, mask = scene(number)
        save(root / "images" / f"s{number}.png", image)
        save(root / "masks" / f"s{number}.png", mask * 255)
    return root


def land_cover(seed, classes=6):
    """A 96 px mask of square fields."""
    fields = np.random.default_rng(seed).integers(1, classes, (6, 6), np.uint8)
    fields[0, 0] = classes - 1
    return np.kron(fields, np.ones((16, 16), np.uint8))


def land_cover_folder(root, count=3):
    for number in range(count):
        save(root / "images" / f"s{number}.png", scene(number, 96, 96)[0])
        save(root / "masks" / f"s{number}.png", land_cover(number))
    (root / "classes.txt").write_text("unlabelled\nbuilding\nland\nroad\nvegetation\nwater\n")
    return root


def change_pair(seed, height=96, width=112):
    """Two dates between which roofs come and go, and the 0/1 change."""
    (before, then), (roofs, now) = (scene(seed + 100 * date, height, width) for date in (0, 1))
    ground = cv2.inpaint(before, then, 2, cv2.INPAINT_TELEA)
    return before, np.where(now[..., None], roofs, ground), then ^ now


def pair_folder(root, names=("one", "two"), folders=("A", "B", "label"), first_seed=0):
    for seed, name in enumerate(names, first_seed):
        before, after, change = change_pair(seed)
        for folder, pixels in zip(folders, (before, after, change * 255), strict=True):
            save(root / folder / f"{name}.png", pixels)
    return root


class Differences(Detector):
    """A detector whose answer for a pixel depends on that pixel alone."""

    classes, tile, overlap = (), 64, 16

    def predict(self, before, after):
        changed = (before.min(-1) >= 180) != (after.min(-1) >= 180)
        return Prediction(changed.astype(np.uint8), None)


def source_at(root, /, **settings):
    return open_source(SourceSettings(source=str(root), **settings))


def whole_tiles(root, **settings):
    source = source_at(root, **settings)
    scenes = [OpenScene(source, one) for one in source.scenes]
    return [one.read(Window(0, 0, one.width, one.height)) for one in scenes]


def randomised(module, deviation=0.1):
    """Fresh networks output zero, which would hide most faults."""
    generator = torch.Generator().manual_seed(0)
    for parameter in module.parameters():
        parameter.data = torch.randn(parameter.shape, generator=generator) * deviation
    return module.eval()


def small_pipeline(classes=BUILDING_CLASSES, objective="flow", segmenter=None):
    images = torch.from_numpy(np.stack([scene(seed)[0] for seed in range(4)]))
    vae = PatchAutoencoder().fit(images.permute(0, 3, 1, 2) / 127.5 - 1)
    network = RSDiT(
        8,
        len(classes),
        4,
        16,
        2,
        learn_variance=objective == "noise",
        embedder="strided",
        latent_stride=4,
    )
    scheduler = OBJECTIVES[objective]().scheduler
    return ChangenPipeline(
        randomised(network), vae, scheduler, classes, segmenter, defaults={"steps": 2}
    )


def read_samples(folder):
    """With the standard library and Pillow alone, as a user's own loader would."""
    samples = {}
    for path in sorted(folder.glob("*.tar")):
        with tarfile.open(path) as tar:
            for member in tar:
                key, field = member.name.split(".", 1)
                data = tar.extractfile(member).read()
                value = json.loads(data) if field == "json" else PIL.Image.open(io.BytesIO(data))
                samples.setdefault(key, {})[field] = value if field == "json" else np.array(value)
    return list(samples.values())


def assert_exact_labels(sample):
    dates = sum(field.endswith("_mask.png") for field in sample)
    for date in range(2, dates + 1):
        before, after = sample[f"t{date - 1}_mask.png"], sample[f"t{date}_mask.png"]
        change = sample["change.png" if date == 2 else f"change{date}.png"]
        assert np.array_equal(before == 255, after == 255)
        assert np.array_equal(change, np.where(before == 255, 255, before != after))


def snapshot(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def start(*command, env=None, warm=False, **options):
    """A process that finds this environment's programs first, or a `python` that is `warm`."""
    first = [warm_python.folder()] if warm else []
    path = os.pathsep.join([*first, str(Path(sys.executable).parent), os.environ["PATH"]])
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = os.environ | {"PATH": path} | (env or {})
    return subprocess.Popen(list(map(str, command)), env=environment, **pipes, **options)


def finish(process, code=0):
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == code, err
    return subprocess.CompletedProcess(process.args, code, out, err)


def run(*command, **options):
    return finish(start(*command, **options))


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)


def run_two_ranks(*command, **options):
    meeting = "--rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1"
    torchrun = f"python -m torch.distributed.run --nproc-per-node 2 {meeting}"
    return run(*torchrun.split(), *command, warm=True, **options)
