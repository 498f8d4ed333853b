"""Commit a2af3b9 wrote v4/. Its city's blocks have the format of v3/, which test_city.py joins."""

import hashlib
import json
import lzma
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from builders import change_pair, read_samples, snapshot
from safetensors.torch import load_file

import changen
from changen.generator.catalog import BUNDLED

STORED = Path(__file__).parent / "v4"
# The settings of each set, and a digest of the masks that a2af3b9 gave its first four samples.
SETS = json.loads((STORED / "sets/continued.json").read_text())
WITH_PARCELS = ("land-cover", "contours")
SMALL = {"size": 64, "shard_size": 1, "steps": 1, "precision": "fp32", "image_format": "jpg"}


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "v4"))


@pytest.mark.usefixtures("stored")
@pytest.mark.parametrize("name", WITH_PARCELS)
def test_a_set_of_its_parcels_opens_whole_and_is_told_how_to_go_on(name):
    before = snapshot(Path("sets", name))
    with pytest.raises(changen.ChangenError, match="install changen's commit a2af3b9"):
        changen.synthesize(n=4, out=f"sets/{name}", **SMALL, **SETS[name]["settings"])
    assert snapshot(Path("sets", name)) == before
    verdict = changen.verify(f"sets/{name}")
    assert verdict.ok
    assert len(list(changen.load_shards(f"sets/{name}"))) == verdict.statistics["samples"] > 0


@pytest.mark.usefixtures("stored")
@pytest.mark.parametrize("name", [one for one in SETS if one not in WITH_PARCELS])
def test_a_begun_set_resumes_to_the_same_masks(name):
    out = changen.synthesize(n=4, out=f"sets/{name}", **SMALL, **SETS[name]["settings"]).out
    assert len({tuple(one["json"]) for one in read_samples(out)}) == 1
    masks = [
        b"".join(one[f"{part}.png"].tobytes() for part in ("t1_mask", "t2_mask", "change"))
        for one in read_samples(out)
    ]
    assert [hashlib.sha256(one).hexdigest()[:16] for one in masks] == SETS[name]["masks"]
    assert changen.verify(out).ok


@pytest.mark.usefixtures("stored")
def test_a_model_opens_and_its_checkpoint_resumes():
    assert changen.load_model("model").config["training_steps"] == 2
    small = {"size": 32, "batch_size": 2, "precision": "fp32"}
    changen.train_generator(source="buildings-source", init="start", out="model", steps=3, **small)
    assert load_file("model/checkpoint.safetensors")["optimizer/x_embedder.proj.weight/step"] == 3


@pytest.mark.usefixtures("stored")
def test_a_detector_finds_what_it_found():
    packed = Path("detector/detector.safetensors.xz")
    packed.with_suffix("").write_bytes(lzma.decompress(packed.read_bytes()))
    images = torch.from_numpy(np.stack(change_pair(0)[:2])).permute(0, 3, 1, 2)
    logits = changen.load_detector("detector")(images[None]).change.detach()
    assert (logits.mean(), logits.std()) == pytest.approx((-0.103903, 0.056393), rel=1e-3)


def test_one_generation_of_models_takes_50_mb_or_less():
    files = [path for path in BUNDLED.rglob("*") if path.is_file()]
    assert not [path for path in files if path.parent.name[-1].isdigit()]
    assert 10e6 < sum(path.stat().st_size for path in files) <= 50e6
