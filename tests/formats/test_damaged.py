"""Stored files with a wrong value or a missing part get a message."""

import json
import shutil
from pathlib import Path

import pytest
from builders import pair_folder
from safetensors.torch import load_file, save_file

from changen import ChangenError, load_model, verify
from changen.detectors.networks.trained import read_config

STORED = Path(__file__).parent / "v1"


def edited(stored, name, folder, **changes):
    (folder / name).write_text(json.dumps(json.loads((stored / name).read_text()) | changes))
    return folder


@pytest.mark.parametrize(
    ("key", "value"),
    [("width", "8"), ("tile", None), ("classes", "ab"), ("members", 0), ("gsd", [1]), ("arch", 1)],
)
def test_a_detectors_card(tmp_path, key, value):
    with pytest.raises(ChangenError, match=f"detector.json is damaged .'{key}"):
        read_config(edited(STORED / "detector", "detector.json", tmp_path, **{key: value}))


@pytest.mark.parametrize(
    ("key", "value"), [("format_version", "1"), ("shards", [3]), ("settings", {}), ("model", None)]
)
def test_a_manifest(tmp_path, key, value):
    with pytest.raises(ChangenError, match=f"manifest.json is damaged .'{key}"):
        verify(edited(STORED / "shards", "manifest.json", tmp_path, **{key: value}))


@pytest.mark.parametrize("part", ["transformer", "vae"])
def test_a_model_that_lacks_a_tensor(model, tmp_path, part):
    [path] = shutil.copytree(model, tmp_path / "model").glob(f"{part}/*.safetensors")
    weights = {name: one.clone() for name, one in load_file(path).items()}
    name, _ = weights.popitem()
    save_file(weights, path)
    with pytest.raises(ChangenError, match=f"{part} is damaged: it lacks {name}"):
        load_model(tmp_path / "model")


@pytest.mark.parametrize(("flag", "cause"), [("--width", "do not fit"), ("--seed", "seed is 16")])
def test_another_runs_checkpoint(train_detector, tmp_path, flag, cause):
    pairs = pair_folder(tmp_path / "pairs")
    train_detector(pairs, tmp_path / "mine", "--steps", 1)
    train_detector(pairs, tmp_path / "other", "--steps", 1, flag, 16)
    shutil.copy(tmp_path / "other/checkpoint.safetensors", tmp_path / "mine")
    error = train_detector(pairs, tmp_path / "mine", code=2).err
    assert cause in error
    assert "--init" in error


def test_init_is_not_advised_to_a_command_that_lacks_it(changen, model, source, tmp_path):
    flags = ("--model", model, "--source", source, "--size", 32, "--batch-size", 2, "--steps", 1)
    changen("distill", *flags, "--out", tmp_path / "out")
    (tmp_path / "out/checkpoint.safetensors").write_bytes(b"cut")
    error = changen("distill", *flags, "--out", tmp_path / "out", code=2).err
    assert "with another --out" in error
    assert "--init" not in error
