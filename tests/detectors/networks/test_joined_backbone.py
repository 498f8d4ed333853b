import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import timm
import torch
from builders import PROJECT, change_pair, pair_folder
from safetensors.torch import load_file, save_file

import changen
from changen import ChangenError
from changen.detectors.encoders import encoder
from changen.detectors.encoders.backbone import STRIDES, Backbone
from changen.detectors.networks.network import Ensemble
from changen.detectors.networks.trained import (
    BUNDLED_DETECTORS,
    FETCHED,
    DetectorConfig,
    find_detector,
    load_network,
    read_config,
    save_detector,
)
from changen.training.detector.recipes import RECIPES
from changen.training.detector.run import settle
from changen.training.detector.settings import DetectorSettings
from changen.training.settings import TWO_ENCODERS

JOINED = "test_vit+test_resnet"


def test_two_encoders_give_four_maps_and_freeze_together():
    backbone = Backbone(JOINED, 8).freeze().train()
    shapes = [tuple(one.shape[1:]) for one in backbone(torch.rand(2, 3, 64, 96))]
    assert shapes == [
        (wide, 64 // by, 96 // by) for wide, by in zip(backbone.widths, STRIDES, strict=True)
    ]
    assert not any(one.requires_grad for one in backbone.parameters())
    assert not backbone.detail.body.training


@pytest.mark.parametrize(
    ("arch", "cell", "cells"), [("changestar", None, 14), ("unet", None, 16), ("unet", 16, 14)]
)
def test_the_transformers_cells_are_the_architectures_unless_stated(arch, cell, cells):
    config = DetectorConfig(
        arch=arch, backbone=JOINED, width=8, classes=(), tile=64, overlap=8, cell=cell
    )
    assert config.build().backbone(torch.rand(1, 3, 224, 224))[2].shape[2:] == (cells, cells)


@torch.no_grad()
def test_a_shortened_transformer_gives_the_cells_of_that_block():
    backbone, seen = Backbone(TWO_ENCODERS, 8).eval(), []
    model, pixels = backbone.body.model, torch.rand(1, 3, 32, 64)
    model.blocks[2].register_forward_hook(lambda *call: seen.append(call[-1]))
    whole = backbone(pixels)[2]
    backbone.shorten(3)
    cells = backbone(pixels)[2]
    assert torch.equal(cells.flatten(2).mT, model.norm(seen[0])[:, 1:])
    assert not torch.equal(cells, whole)
    with pytest.raises(ChangenError, match="cannot be cut to 4 blocks"):
        backbone.shorten(4)


def test_each_takes_a_file_of_its_own(tmp_path):
    files = [tmp_path / f"{name}.safetensors" for name in JOINED.split("+")]
    for path in files:
        save_file(timm.create_model(path.stem).state_dict(), path)
    loaded, key = Backbone(JOINED, 8, "+".join(map(str, files))), "layer1.0.conv1.weight"
    assert torch.equal(loaded.detail.body.state_dict()[key], load_file(files[1])[key])
    with pytest.raises(ChangenError, match=r"FILE\+FILE"):
        Backbone(JOINED, 8, str(files[0]))
    with pytest.raises(ChangenError, match="first must be a vision transformer"):
        Backbone("test_resnet+test_resnet", 8)


@pytest.mark.parametrize(
    ("recipe", "backbone"), [(None, TWO_ENCODERS), ("single-encoder", "resnet18")]
)
def test_the_recipe_chooses_one_encoder_or_two(tmp_path, recipe, backbone):
    given = DetectorSettings(data=tmp_path, out=tmp_path, recipe=recipe)
    settled = settle(given, ("background", "building"))
    assert settled.backbone == backbone
    assert RECIPES[recipe or "buildings"].settings.items() <= settled.model_dump().items()


def test_a_run_begun_with_the_earlier_defaults_resumes_with_them(tmp_path):
    (tmp_path / "training.json").write_text(
        json.dumps({"arch": "changestar", "backbone": "resnet18"})
    )
    settled = settle(DetectorSettings(data=tmp_path, out=tmp_path), ("background", "building"))
    assert (settled.backbone, settled.steps, settled.optimizer) == ("resnet18", 1000, "adamw")
    assert settled.yards == settled.object_balance == 0


def test_the_joined_recipe_resumes_exactly(synth, train_detector, tmp_path):
    synth(tmp_path / "pairs")
    flags = ("--backbone", JOINED, "--batch-size", 4, "--cooldown-start", 9, "--cooldown-steps", 1)
    for name, steps in (("whole", 3), ("parts", 1), ("parts", 3)):
        train_detector(tmp_path / "pairs", tmp_path / name, *flags, "--steps", steps, recipe=None)
    whole, parts = (
        load_file(tmp_path / name / "detector.safetensors") for name in ("whole", "parts")
    )
    torch.testing.assert_close(whole, parts, atol=0, rtol=0)
    assert json.loads((tmp_path / "parts/training.json").read_text())["optimizer"] == "muon"


@pytest.fixture
def hub(monkeypatch):
    """Stands in for the hub, whose weights are those of one seed."""
    create, state = encoder.create_body, {"seed": 0}

    def fetched(name, weights, levels):
        torch.manual_seed(state["seed"] if weights == "pretrained" else 99)
        return create(name, "random", levels)

    monkeypatch.setattr(encoder, "create_body", fetched)
    return state


def test_a_detector_without_its_backbone_fetches_the_same_one(hub, train_detector, tmp_path):
    config = DetectorConfig(
        arch="changestar", backbone=JOINED, width=8, classes=(), tile=64, overlap=8
    )
    network = config.build("pretrained")
    save_detector(
        replace(config, backbone_scale=network.backbone.scale(), fetches_backbone=True),
        network,
        tmp_path,
    )
    assert not any(
        key.startswith("backbone.") and "body" in key
        for key in load_file(tmp_path / "detector.safetensors")
    )
    torch.testing.assert_close(load_network(tmp_path)[1].state_dict(), network.state_dict())
    train_detector(pair_folder(tmp_path / "real"), tmp_path / "tuned", "--init", tmp_path)
    assert not read_config(tmp_path / "tuned").fetches_backbone
    hub["seed"] = 1
    with pytest.raises(ChangenError, match="not those"):
        load_network(tmp_path)


def test_a_folder_of_the_bundled_name_still_comes_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "buildings").mkdir()
    assert find_detector("Buildings") == BUNDLED_DETECTORS / "buildings"
    (tmp_path / "buildings/detector.json").touch()
    assert find_detector("buildings").resolve() == tmp_path / "buildings"


@pytest.mark.parametrize(
    ("name", "script"),
    [("buildings", "detector"), ("landcover", "every_kind"), ("any", "every_kind")],
)
def test_a_bundled_detector_has_a_card_and_only_our_weights(name, script):
    folder, script = BUNDLED_DETECTORS / name, f"pipelines/rebuild_{script}.sh"
    assert not any(key.startswith(FETCHED) for key in load_file(folder / "detector.safetensors"))
    assert script in (folder / "README.md").read_text()
    assert (PROJECT / script).is_file()


def test_detect_needs_no_detector_and_finds_a_painted_removal():
    mask = change_pair(0, 128, 128)[2].repeat(2, 0).repeat(2, 1)[:160, :160]
    # Painted from that mask, and stored so that retraining a generator does not alter the scene.
    painted = PIL.Image.open(Path(__file__).with_name("painted_removal.png"))
    before, after = np.hsplit(np.array(painted), 2)
    try:
        found = changen.detect(before, after).change
    except ChangenError as error:
        if "cannot be loaded" not in str(error):
            raise
        pytest.skip("the hub cannot be reached")
    assert 2 * (found & mask).sum() / (found.sum() + mask.sum()) > 0.6
    assert changen.detect(before, before).changed_share < 0.01


def test_an_ensemble_averages_its_members_and_is_fine_tuned_whole(train_detector, tmp_path):
    config = DetectorConfig(
        arch="changestar", backbone=JOINED, width=8, classes=("a", "b"), tile=64, overlap=8
    )
    members, pairs = (
        [config.build().eval() for _ in range(2)],
        torch.randint(256, (1, 2, 64, 64, 3)),
    )
    members[1].backbone = members[0].backbone
    alone = [member(pairs)[:2] for member in members]
    save_detector(replace(config, members=2), Ensemble(members), tmp_path)
    joined = load_network(tmp_path)[1].eval()(pairs)[:2]
    torch.testing.assert_close(joined, tuple((a + b) / 2 for a, b in zip(*alone, strict=True)))
    train_detector(pair_folder(tmp_path / "real"), tmp_path / "tuned", "--init", tmp_path)
    stored = json.loads((tmp_path / "tuned/detector.json").read_text())
    assert (stored["members"], stored["format_version"], stored["classes"]) == (2, 2, [])


def test_a_member_without_classes_has_a_say_in_the_change_alone(tmp_path):
    config = DetectorConfig(
        arch="contrast", backbone=JOINED, width=8, classes=("a", "b", "c"), tile=64, overlap=8
    )
    members = [one.build().eval() for one in (config, replace(config, classes=()))]
    members[1].backbone, pairs = members[0].backbone, torch.randint(256, (1, 2, 64, 64, 3))
    first, second = (member(pairs) for member in members)
    save_detector(replace(config, members=2, classless_members=1), Ensemble(members), tmp_path)
    joined = load_network(tmp_path)[1].eval()(pairs)
    torch.testing.assert_close(joined.change, (first.change + second.change) / 2)
    torch.testing.assert_close(joined.classes, first.classes)
