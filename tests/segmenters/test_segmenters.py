import itertools
import pickle

import cv2
import numpy as np
import torch
from builders import manifest, save, scene, source_at

from changen.common.regions import contours_of
from changen.imagery.tiling import TileReader
from changen.segmenters.cache import SegmentCache
from changen.segmenters.objects import flatten
from changen.segmenters.regions import RegionSegmenter
from changen.segmenters.segmenter import Loaded
from changen.segmenters.student.network import StudentNetwork
from changen.segmenters.student.segmenter import StudentSegmenter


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
    command = (
        "segment",
        "--source",
        source,
        "--segmenter",
        "regions",
        "--cache-dir",
        tmp_path / "cache",
    )
    assert changen(*command).out.startswith("4 blocks segmented, 0 already cached")
    next((tmp_path / "cache").rglob("*.png")).write_bytes(b"cut")
    assert changen(*command).out.startswith("1 block segmented, 3 already cached")
    save(source / "images/s0.png", scene(9)[0])
    assert changen(*command).out.startswith("1 block segmented, 3 already cached")

    flags = ("--source", source, "--segmenter", "regions", "--n", 4, "--size", 64, "--steps", 1)
    changen("synth", *flags, "--out", tmp_path / "cold", "--batch-size", 4)
    monkeypatch.setattr(RegionSegmenter, "__call__", None)
    changen("synth", *flags, "--out", tmp_path / "warm", "--batch-size", 4, *command[-2:])
    assert manifest(tmp_path / "warm")["shards"] == manifest(tmp_path / "cold")["shards"]


def test_the_cache_can_be_sent_to_a_worker(tmp_path):
    cache = SegmentCache(RegionSegmenter(), tmp_path)
    assert pickle.loads(pickle.dumps(cache)).folder == cache.folder


def test_only_the_blocks_of_a_runs_tiles_are_segmented(changen, tmp_path, monkeypatch):
    save(tmp_path / "images/wide.png", np.tile(scene(0, 512, 500)[0], (1, 6, 1)))
    run = ("--source", tmp_path / "images", "--segmenter", "regions", "--n", 2, "--size", 64)
    assert changen("segment", *run).out.startswith(("1 block ", "2 blocks "))
    monkeypatch.setattr(RegionSegmenter, "__call__", None)
    without_donors = ("--events", "remove", "--steps", 1, "--batch-size", 2)
    changen("synth", *run, *without_donors, "--out", tmp_path / "pairs")


def test_the_student_finds_whole_roofs_in_an_image_of_any_size():
    image, mask = scene(0, 101, 117)
    instances = StudentSegmenter()(image)
    count, roofs = cv2.connectedComponents(mask)
    for roof in (roofs == number for number in range(1, count)):
        found = instances == np.bincount(instances[roof]).argmax()
        assert (found & roof).sum() / (found | roof).sum() > 0.5


def test_a_forked_data_worker_never_touches_the_gpu():
    loaded = Loaded(lambda device: device.type, "meta")

    class Asking(torch.utils.data.Dataset):
        def __getitem__(self, index):
            return loaded()

    assert loaded() == "meta"
    assert list(torch.utils.data.DataLoader(Asking(), sampler=[0], num_workers=1)) == [["cpu"]]


def test_the_student_takes_blocks_in_batches_of_one_shape(tmp_path, monkeypatch):
    monkeypatch.setattr(StudentSegmenter, "block", 64)
    for number, side in enumerate((96, 96, 96, 96, 48)):
        save(tmp_path / f"images/{number}.png", scene(number, side, side)[0])

    forward = StudentNetwork.forward

    def tiles(batch, indices):
        monkeypatch.setattr("changen.segmenters.student.segmenter.BATCH_ON_CPU", batch)
        student, shapes = StudentSegmenter("cpu"), []
        monkeypatch.setattr(
            StudentNetwork, "forward", lambda own, x: shapes.append(x.shape[:2]) or forward(own, x)
        )
        cache = SegmentCache(student, tmp_path / f"cache-{batch}-{indices[0]}")
        reader = TileReader(source_at(tmp_path / "images"), 48, 0, outliner=cache)
        return dict(zip(indices, reader.tiles(indices), strict=True)), sorted(shapes)

    (alone, _), (together, shapes) = tiles(1, range(5)), tiles(5, range(5))
    assert shapes == [(1, 48), (5, 64)]
    for index, tile in tiles(5, [3, 1])[0].items():
        assert np.array_equal(tile.instances, together[index].instances)
    assert any(tile.instances.any() for tile in alone.values())
    assert all(np.mean(alone[n].mask == together[n].mask) > 0.99 for n in alone)
