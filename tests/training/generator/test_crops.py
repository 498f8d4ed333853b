import json

import numpy as np
import pytest
import torch
from builders import labelled_folder, save, scene, source_at
from safetensors.torch import load_file
from torch.utils.data import default_collate

from changen.imagery.source import Source
from changen.imagery.tiling import TileReader
from changen.training.batches import load_batches
from changen.training.generator import crops
from changen.training.generator.crops import GroupedCrops, PooledCrops
from changen.training.generator.holes import HoledCrops
from changen.training.generator.settings import TrainSettings
from changen.training.loop import example_numbers


@pytest.mark.parametrize(("ranks", "workers", "first"), [(1, 0, 0), (2, 3, 0), (1, 7, 21)])
@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_a_scene_is_decoded_once_for_32_crops_however_they_are_shared(
    tmp_path, monkeypatch, ranks, workers, first
):
    found, open_image = source_at(labelled_folder(tmp_path / "source", 16)), Source.open_image

    def fresh():
        grouped = GroupedCrops(TileReader(found, 32, seed=0), 0.5, 1.5, each=32, batch_size=8)
        return HoledCrops(grouped, 0, relit=True)

    def noting(source, scene):
        with (tmp_path / "opened").open("a") as file:
            file.write(f"{scene.image}\n")
        return open_image(source, scene)

    alone = fresh()
    expected = {index: alone[index] for index in range(64 * 8)}
    assert len({image.tobytes() for image, *_ in expected.values()}) == len(expected)
    monkeypatch.setattr(Source, "open_image", noting)
    settings = TrainSettings(source="s", out="o", steps=64, batch_size=8)
    for rank in range(ranks):
        numbers = list(example_numbers(settings, first, rank, ranks))
        for own, batch in zip(numbers, load_batches(fresh(), numbers, workers), strict=True):
            for wanted, part in zip(
                default_collate([expected[n] for n in own]), batch, strict=True
            ):
                assert torch.equal(wanted, part)
    opened = (tmp_path / "opened").read_text().split()
    assert len(opened) == len(set(opened)) == 16


def test_large_scenes_are_grouped_and_the_run_resumes_exactly(
    changen, source, model, tmp_path, monkeypatch
):
    command = ("train", "--source", source, "--init", model, "--size", 32, "--batch-size", 4)
    with monkeypatch.context() as patch:
        patch.setattr(crops, "LARGE_PIXELS", 1000)
        changen(*command, "--steps", 7, "--out", tmp_path / "unbroken")
        changen(*command, "--steps", 5, "--out", tmp_path / "resumed")
    changen(*command, "--steps", 7, "--out", tmp_path / "resumed")
    assert json.loads((tmp_path / "resumed/training.json").read_text())["crops_per_scene"] == 32
    first, second = (load_file(path) for path in tmp_path.glob("*/checkpoint.safetensors"))
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_training_on_a_tile_pool_needs_only_the_blocks_of_that_run(
    changen, tmp_path, monkeypatch, model
):
    ground = np.random.default_rng(0).integers(30, 220, (16, 96, 3), np.uint8)
    save(tmp_path / "images/wide.png", ground.repeat(32, 0).repeat(32, 1))
    save(tmp_path / "images/small.png", scene()[0])
    source = ("--source", tmp_path / "images", "--segmenter", "regions")
    assert changen("segment", *source, "--n", 2, "--size", 512).out.startswith("2 blocks ")
    monkeypatch.setattr("changen.segmenters.regions.RegionSegmenter.__call__", None)
    flags = (*source, "--init", model, "--size", 32, "--steps", 3, "--batch-size", 4)
    changen("train", *flags, "--tile-pool", 2, "--out", tmp_path / "out")
    assert "tile_pool: 2 there" in changen("train", *flags, "--out", tmp_path / "out", code=2).err


def test_pooled_crops_vary_avoid_padding_and_come_in_any_order(source):
    def crops():
        tiles, pool = (TileReader(source_at(source), size, 0) for size in (32, 128))
        return PooledCrops(tiles, pool, count=2, each=4, batch_size=2)

    ordered = list(map(crops().__getitem__, range(24)))
    assert not any((mask == 255).any() for _, mask in ordered)
    assert len({image.tobytes() for image, _ in ordered}) == 24
    assert np.array_equal(crops()[17][0], ordered[17][0])
