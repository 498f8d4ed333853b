"""What earlier releases stored must open in this one. Never regenerate the v* folders."""

import lzma
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from builders import assert_exact_labels, read_samples
from safetensors.torch import load_file

from changen import load_shards
from changen.detectors.networks.trained import load_network, read_config
from changen.series.orderer import load_orderer

DETECTOR_SPREAD, ORDERER_LOGIT = 0.3992, -0.001182
STANDARDISED_LOGIT = 0.0001049
SYNTH = (
    "synth --source source --model model --size 32 --shard-size 2 --batch-size 2 --precision fp32"
)
# The changelog's step for new sets like those of the last release.
AS_BEFORE = (
    "--recipe objects --another-day 0 --no-either-date --no-revisits --repainting 0 --estates 0 "
    "--no-doubt-labels --unchanged-share 0 --object-focus 1"
)


def unpack(folder):
    for packed in folder.rglob("*.xz"):  # their weights repeat, to keep them small
        packed.with_suffix("").write_bytes(lzma.decompress(packed.read_bytes()))


def assert_same_samples(stored, made):
    for then, now in zip(read_samples(stored), read_samples(made), strict=True):
        assert np.array_equal(then["t2_mask.png"], now["t2_mask.png"])
        assert np.abs(then["t2.png"].astype(int) - now["t2.png"]).max() <= 1


@pytest.fixture
def stored(tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).parent / "v1", tmp_path / "v1")
    unpack(folder)
    monkeypatch.chdir(folder)
    return folder


def test_shards_open_and_extend(changen, stored):
    first = (stored / "shards/000000.tar").read_bytes()
    changen("preview", "shards")
    changen(*SYNTH.split(), "--out", "shards", "--n", 3)
    assert (stored / "shards/000000.tar").read_bytes() == first
    assert_exact_labels(read_samples(stored / "shards")[2])


def test_a_model_gives_the_samples_that_it_gave(changen, stored):
    changen(*SYNTH.split(), "--out", "again", "--n", 2)
    assert_same_samples(stored / "shards", stored / "again")


def test_a_checkpoint_resumes(changen, stored):
    flags = ("--steps", 3, "--size", 32, "--batch-size", 2, "--precision", "fp32")
    changen("train", "--source", "source", "--out", "model", *flags)
    state = load_file(stored / "model/checkpoint.safetensors")
    assert state["optimizer/x_embedder.proj.weight/step"] == 3


def test_a_detector_finds_what_it_found(stored):
    before, after = read_samples(stored / "shards")[0]["t1.png"], np.zeros((32, 32, 3), np.uint8)
    network = load_network(stored / "detector")[1].eval()
    pair = torch.from_numpy(np.stack([before, after]))[None]
    assert network(pair).change.std().item() == pytest.approx(DETECTOR_SPREAD, rel=1e-2)
    assert read_config(stored / "detector").views == 1


def test_an_orderer_gives_what_it_gave(stored):
    image = torch.from_numpy(read_samples(stored / "shards")[0]["t1.png"].copy())
    anchor = image.expand(1, 3, -1, -1, -1)
    logit = load_orderer(stored / "ranking/round-0").eval()(anchor, anchor // 2, image[None])
    assert logit.item() == pytest.approx(ORDERER_LOGIT, rel=1e-2)


def test_an_orderer_of_format_2_gives_what_it_gave(tmp_path):
    packed = Path(__file__).parent / "v2/ranking/round-0/orderer.safetensors.xz"
    (tmp_path / packed.stem).write_bytes(lzma.decompress(packed.read_bytes()))
    anchor = (torch.arange(3 * 32 * 32 * 3) ** 2 % 251).byte().view(1, 3, 32, 32, 3)
    logit = load_orderer(tmp_path).eval()(anchor, anchor.flip(2) // 2, anchor[:, 0])
    assert logit.item() == pytest.approx(STANDARDISED_LOGIT, abs=3e-5)


def test_a_model_that_fills_holes_its_set_and_its_marks_open(changen, stored):
    shutil.copytree(Path(__file__).parent / "v2", stored / "v2")
    flags = ("--model", "v2/model", *AS_BEFORE.split(), "--shadow-reach", 8)
    changen(*SYNTH.split(), *flags, "--out", "again", "--n", 2)
    assert_same_samples(stored / "v2/shards", stored / "again")
    changen(*SYNTH.split(), *flags, "--out", "v2/shards", "--n", 3)
    assert [one.number for one in load_shards("v2/shards", leave_out="v2/marks.json")] == [0, 2]


def test_a_model_that_reads_looks_gives_the_samples_that_it_gave(changen, stored):
    unpack(shutil.copytree(Path(__file__).parent / "v3", stored / "v3"))
    flags = (*AS_BEFORE.split(), "--shadow-reach", 0, "--redevelopment", 0)
    changen(*SYNTH.split(), "--model", "v3/model", *flags, "--out", "again", "--n", 2)
    assert_same_samples(stored / "v3/looked", stored / "again")


def test_shards_of_earlier_parcels_open_whole_and_are_not_extended_by_others(changen, stored):
    shutil.copytree(Path(__file__).parent / "v3/parcels", stored / "parcels")
    command = "synth --source source --segmenter regions --method inpaint --size 32 --shard-size 2"
    assert "commit a2af3b9" in changen(*command.split(), "--out", "parcels", "--n", 3, code=2).err
    changen("verify", "parcels")
    assert [one.number for one in load_shards("parcels")] == [0, 1]
