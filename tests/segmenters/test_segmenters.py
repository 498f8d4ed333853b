import itertools
import pickle

import numpy as np
import pytest
import torch
from builders import manifest, read_samples, save, scene
from segment_anything import sam_model_registry

from changen.segmenters.cache import SegmentCache
from changen.segmenters.instances import contours_of, flatten
from changen.segmenters.regions import RegionSegmenter
from changen.segmenters.sam import _sam_like, load_sam


def square(start, end):
    mask = np.zeros((12, 12), bool)
    mask[start:end, start:end] = True
    return mask


def test_the_smallest_mask_wins_in_any_order():
    masks = [square(0, 10), square(2, 6), square(2, 6), square(4, 8), square(0, 0)]
    first, *others = (flatten(order, (12, 12)) for order in itertools.permutations(masks))
    assert all(np.array_equal(first, other) for other in others)
    assert len({first[0, 0], first[2, 2], first[7, 7], first[11, 11]}) == len(np.unique(first)) == 4
    assert first[11, 11] == 0
    assert not flatten([], (12, 12)).any()


def test_contours_lie_on_both_sides_of_a_border():
    contours = contours_of(square(3, 9).astype(np.uint16))
    assert contours[6].tolist() == [0, 0, 1, 1, 0, 0, 0, 0, 1, 1, 0, 0]
    assert np.array_equal(contours, np.rot90(contours))


def test_regions_find_roofs():
    image, mask = scene()
    instances = RegionSegmenter()(image)
    roof = instances == instances[12, 12]
    assert 0.6 * 12 * 14 < (roof & (mask == 1)).sum() <= roof.sum() < 2 * 12 * 14


def test_the_cache_resumes_mends_and_serves_synth(changen, source, tmp_path, monkeypatch):
    command = ("segment", "--source", source, "--cache-dir", tmp_path / "cache")
    assert changen(*command).out.startswith("4 blocks segmented, 0 already cached")
    next((tmp_path / "cache").rglob("*.png")).write_bytes(b"cut")
    assert changen(*command).out.startswith("1 blocks segmented, 3 already cached")
    save(source / "images/s0.png", scene(9)[0])
    assert changen(*command).out.startswith("1 blocks segmented, 3 already cached")

    flags = ("--source", source, "--segmenter", "regions", "--n", 4, "--size", 64, "--steps", 1)
    changen("synth", *flags, "--out", tmp_path / "cold", "--batch-size", 4)
    monkeypatch.setattr(RegionSegmenter, "__call__", None)
    changen("synth", *flags, "--out", tmp_path / "warm", "--batch-size", 4, *command[-2:])
    assert manifest(tmp_path / "warm")["shards"] == manifest(tmp_path / "cold")["shards"]


def test_the_cache_can_be_sent_to_a_worker(tmp_path):
    cache = SegmentCache(RegionSegmenter(), tmp_path)
    assert pickle.loads(pickle.dumps(cache)).folder == cache.folder


def test_sam_is_rebuilt_from_its_weights(small_sam):
    sam, checkpoint = small_sam
    pixels = torch.randn(1, 3, 64, 64)
    torch.testing.assert_close(
        load_sam(checkpoint).image_encoder(pixels), sam.image_encoder(pixels)
    )


@pytest.mark.parametrize("kind", ["vit_b", "vit_l", "vit_h"])
def test_the_released_sizes_are_recognised(kind):
    def outline(sam):
        return repr(sam), [
            (block.window_size, block.attn.num_heads) for block in sam.image_encoder.blocks
        ]

    with torch.device("meta"):
        sam = sam_model_registry[kind]()
        rebuilt = _sam_like({name: tuple(value.shape) for name, value in sam.state_dict().items()})
    assert outline(rebuilt) == outline(sam)


def test_a_model_trained_with_sam_remembers_it(changen, source, small_sam, tmp_path):
    _, checkpoint = small_sam
    sam = ("--segmenter", "sam", "--checkpoint", checkpoint, "--points-per-side", 2)
    changen(
        "train",
        "--source",
        source,
        *sam,
        "--out",
        tmp_path / "m",
        "--steps",
        1,
        "--size",
        32,
        "--batch-size",
        2,
    )
    command = (
        "synth",
        "--source",
        source / "images",
        "--model",
        tmp_path / "m",
        "--n",
        2,
        "--size",
        64,
        "--steps",
        1,
    )
    changen(*command, "--out", tmp_path / "out", "--batch-size", 2)
    record = manifest(tmp_path / "out")["segmenter"]
    assert (record["name"], record["points_per_side"]) == ("sam", 2)
    assert all(sample["t1_mask.png"].any() for sample in read_samples(tmp_path / "out"))
    checkpoint.unlink()
    assert "SAM needs --checkpoint" in changen(*command, "--out", tmp_path / "other", code=2).err


def test_other_weights_are_not_taken_for_sam(changen, source, tmp_path):
    torch.save(torch.nn.Linear(2, 2).state_dict(), tmp_path / "other.pth")
    result = changen("segment", "--source", source, "--checkpoint", tmp_path / "other.pth", code=2)
    assert "other.pth is not a checkpoint of" in result.err
