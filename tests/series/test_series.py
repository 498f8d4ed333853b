import csv

import numpy as np
import PIL.Image
import pytest
import torch
from builders import save, scene, snapshot
from gis import geotiff, grid
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logit

from changen.common.tiles import Window
from changen.series.orderer import (
    Orderer,
    Patch,
    anchors,
    crops_over,
    draw_triplet,
    load_orderer,
    pivot,
    quarters,
    save_orderer,
    score_patches,
    spearman,
)
from changen.series.reading import open_series

SMALL = ("--backbone", "test_resnet", "--backbone-weights", "random", "--precision", "fp32")


def write_series(folder, seed=0, built_at=99, length=10, side=64):
    """Each frame has a light of its own. From `built_at` on, a block stands at the lower right."""
    generator, ground = np.random.default_rng(seed), scene(seed, side, side)[0]
    for frame in range(length):
        image = ground * generator.uniform(0.8, 1) + generator.normal(0, 3, ground.shape)
        if frame >= built_at:
            image[36:60, 36:60] = (250, 20, 250)
        save(folder / f"2020-{frame + 1:02d}-15.png", image.clip(1, 255).astype(np.uint8))
    return folder


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_scores_on_worked_cases():
    assert pivot(np.array([0.1, 0.3, 0.9, 0.8, 1.0])) == pytest.approx((0.7, 1))
    assert pivot(np.array([0.0, 1, 0, 1, 0, 1]))[0] == pytest.approx(0.6)
    assert pivot(np.full(7, 0.5))[0] == 0
    assert spearman(np.array([0.1, 0.3, 0.9, 0.8, 1.0])) == pytest.approx(1 - 6 * 2 / (5 * 24))
    assert spearman(np.full(7, 0.5)) == 0
    assert anchors(8, 1) == ([0, 2, 3], [5, 6, 7])


@given(st.integers(7, 50), st.integers(0, 999))
def test_a_query_lies_beyond_the_anchor_that_its_label_names(length, seed):
    (*frames, query), label = draw_triplet(length, np.random.default_rng(seed))
    assert np.diff(frames)[[0, 1, 3, 4]].tolist() == [1] * 4
    ordered = [*frames, query] if label else [query, *frames]
    assert ordered == sorted(set(ordered) & set(range(length)))


@given(st.integers(32, 300), st.integers(32, 300))
def test_patches_cover_their_parent_once(width, height):
    counts = np.zeros((height + 7, width + 5))
    for _, window in quarters(Patch(0, Window(5, 7, width, height))):
        counts[window.slices] += 1
        assert min(window[2:]) >= 32
    assert (counts[7:, 5:] == 1).all()
    assert counts.sum() == width * height


@given(st.integers(32, 300), st.integers(32, 300), st.integers(32, 128))
def test_crops_cover_a_patch_and_stay_inside_it(width, height, side):
    covered = np.zeros((height + 200, width + 200), bool)
    for crop in crops_over(Window(5, 7, width, height), side):
        covered[crop.slices] = True
        assert crop[2:] == (min(side, width), min(side, height))
    assert covered[7 : 7 + height, 5 : 5 + width].all()
    assert covered.sum() == width * height


def test_a_stored_network_scores_in_crops_of_its_training_size(tmp_path):
    network = Orderer("test_resnet")
    network.crop = 32
    network.distance.weight.data.normal_(generator=torch.Generator().manual_seed(0))
    save_orderer(network, tmp_path)
    data, whole = open_series(write_series(tmp_path / "a", built_at=5), 0), Window(0, 0, 64, 64)
    patches = [Patch(0, whole), *quarters(Patch(0, whole))]
    scored = score_patches(load_orderer(tmp_path).eval(), data, patches)
    logits = {one.patch.window: logit(one.nearness) for one in scored}
    assert np.ptp(logits[whole]) > 1e-3
    assert logits.pop(whole) == pytest.approx(np.mean([*logits.values()], axis=0), abs=1e-5)


@pytest.mark.parametrize("backbone", ["test_resnet", "test_vit"])
@torch.no_grad()
def test_swapping_the_anchors_negates_the_logit(backbone):
    network = Orderer(backbone).eval()
    network.distance.weight.normal_()
    frames = torch.randint(256, (2, 7, 40, 50, 3), dtype=torch.uint8)
    first, second, query = frames[:, :3], frames[:, 3:6], frames[:, 6]
    assert network(first, second, query).abs().min() > 0
    torch.testing.assert_close(network(first, second, query), -network(second, first, query))


def test_persistent_change_is_ranked_first_dated_and_placed(changen, tmp_path):
    for seed, (name, built_at) in enumerate({"=1+1 $x^$": 4, "built": 6, "a": 99, "b": 99}.items()):
        write_series(tmp_path / "series" / name, seed, built_at)
    (tmp_path / "plain.yaml").write_text("colour_jitter: 0.3\nlearning_rate: 0.003")
    flags = (*SMALL, "--steps", 60, "--config", tmp_path / "plain.yaml", "--out", tmp_path / "out")
    assert "built" in changen("rank-series", tmp_path / "series", *flags).out
    ranking, patches = (table(tmp_path / "out" / name) for name in ("ranking.csv", "patches.csv"))
    first = {row["series"]: row["first_after"] for row in ranking[:2]}
    assert first == {"'=1+1 $x^$": "2020-05-15", "built": "2020-07-15"}
    assert len(patches) == 8
    assert [(row["x"], row["y"]) for row in patches[:2]] == [("32", "32")] * 2
    assert PIL.Image.open(tmp_path / "out/ranking.png").height > 1000

    write_series(tmp_path / "new/quiet", 7)
    write_series(tmp_path / "new/works", 8, 5)
    flags = ("--model", tmp_path / "out", "--out", tmp_path / "again", "--localise", 0)
    changen("rank-series", tmp_path / "new", *flags)
    assert [row["series"] for row in table(tmp_path / "again/ranking.csv")] == ["works", "quiet"]


def test_shards_of_many_frames_are_series(changen, source, tmp_path):
    flags = (
        "--source",
        source,
        "--method",
        "copy-paste",
        "--n",
        3,
        "--size",
        32,
        "--shard-size",
        2,
    )
    for frames in (7, 3):
        changen("synth", *flags, "--frames", frames, "--out", tmp_path / str(frames))
    command = ("rank-series", *SMALL, "--steps", 1, "--out", tmp_path / "out")
    assert "3 frames" in changen(*command, tmp_path / "3", code=2).err
    changen(*command, tmp_path / "7")
    names = sorted(row["series"] for row in table(tmp_path / "out/ranking.csv"))
    assert names == ["000000000", "000000001", "000000002"]
    before = snapshot(tmp_path / "out")
    assert "seed" in changen(*command, tmp_path / "7", "--seed", 1, code=2).err
    assert snapshot(tmp_path / "out") == before


def test_a_folder_a_month_gives_a_series_a_tile(tmp_path):
    for month in range(1, 9):
        for tile in ("10_20", "10_21"):
            save(
                tmp_path / f"2019-{month:02d}/tci/{tile}.png", np.full((32, 32, 3), month, np.uint8)
            )
    data = open_series(tmp_path, 0)
    assert [series.name for series in data.series] == ["tci/10_20", "tci/10_21"]
    assert data.series[1].dates[-1] == "2019-08-01"
    assert [image[0, 0, 0] for image in data.read(1, [0, 7])] == [1, 8]


def test_mistakes_are_named(changen, tmp_path):
    def error(data, *flags):
        return changen("rank-series", data, *SMALL, "--out", tmp_path / "out", *flags, code=2).err

    assert "too short, with 6 frames" in error(write_series(tmp_path / "short", length=6))
    good, odd = write_series(tmp_path / "good"), write_series(tmp_path / "odd")
    save(odd / "2020-03-15.png", scene(0, 64, 70)[0])
    assert "2020-03-15.png is 70 x 64" in error(odd)
    assert "--model takes" in error(good, "--model", good)
    assert not (tmp_path / "out").exists()
    assert "not empty" in error(good, "--out", good)
    (tmp_path / "bad/round-0").mkdir(parents=True)
    (tmp_path / "bad/round-0/orderer.safetensors").write_text("cut")
    assert "damaged" in error(good, "--model", tmp_path / "bad")


def test_a_frames_light_does_not_move_the_logit():
    torch.manual_seed(0)
    network = Orderer("test_resnet").eval()
    torch.nn.init.normal_(network.distance.weight)
    first, second, query = torch.randint(0, 128, (3, 1, 3, 32, 32, 3), dtype=torch.uint8)
    gaps = []
    for network.standardises in (True, False):
        logits = [network(first, second, query[:, 0] + light) for light in (0, 100)]
        gaps.append((logits[0] - logits[1]).abs().item())
    assert gaps[0] < gaps[1] / 100


def test_georeferenced_frames_are_cut_to_the_ground_that_all_cover(tmp_path):
    ground = scene(0, 96, 96)[0]
    for frame in range(7):
        geotiff(tmp_path / f"2020-0{frame + 1}.tif", ground[:80, frame:][:, :80], grid(x=frame))
    for frame in open_series(tmp_path, 2**20).read(0, range(7)):
        assert np.array_equal(frame, ground[:80, 6:80])
