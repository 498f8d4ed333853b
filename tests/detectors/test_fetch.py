"""The hub's weights: pinned, checked, and fetched ahead of time."""

import hashlib
from dataclasses import replace
from pathlib import Path

import huggingface_hub
import pytest
import torch
from builders import change_pair

import changen as api
from changen.detectors.encoders import encoder, pinned
from changen.detectors.networks.trained import (
    BUNDLED_DETECTORS,
    DetectorConfig,
    load_network,
    read_config,
    save_detector,
)


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """An empty cache, and a hub that serves each repository's name at the pinned revision."""
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    for name, pin in pinned.PINS.items():
        digest = hashlib.sha256(pin.repository.encode()).hexdigest()
        monkeypatch.setitem(pinned.PINS, name, pin._replace(sha256=digest))
    state = {"online": True}

    def download(repository, file, revision, force_download):
        path = tmp_path / f"models--{repository.replace('/', '--')}/snapshots/{revision}/{file}"
        if force_download or not path.exists():
            if not state["online"]:
                raise ConnectionError("no route")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(repository)
        return str(path)

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    return state


def test_fetch_fills_the_cache_for_a_machine_without_a_network(hub, changen, tmp_path):
    hub["online"] = False
    with pytest.raises(api.ChangenError, match="run 'changen fetch' on a machine"):
        api.detect(*change_pair(0)[:2])
    hub["online"] = True
    assert str(tmp_path) in changen("fetch").out
    hub["online"] = False
    needed = read_config(BUNDLED_DETECTORS / "buildings").backbone.split("+")
    assert api.fetch().encoders == needed
    assert all(pinned.pinned_weights(name).is_relative_to(tmp_path) for name in needed)


def test_other_weights_in_the_cache_are_refused_until_they_are_fetched_anew(hub):
    Path(pinned.pinned_weights("resnet18")).write_text("another ResNet")
    with pytest.raises(api.ChangenError, match="not the published"):
        encoder.Encoder("resnet18", "pretrained")
    api.fetch()
    assert pinned.pinned_weights("resnet18").read_text() == "timm/resnet18.a1_in1k"


def test_a_detector_notices_one_other_weight_in_its_second_encoder(monkeypatch, tmp_path):
    create, shift = encoder.create_body, [0.0]

    def fetched(name, weights, levels):
        torch.manual_seed(0)
        body = create(name, "random", levels)
        next(body.parameters()).data.view(-1)[0] += shift[0] if levels else 0
        return body

    monkeypatch.setattr(encoder, "create_body", fetched)
    names = "test_vit+test_resnet"
    config = DetectorConfig(
        arch="changestar", backbone=names, width=8, classes=(), tile=64, overlap=8
    )
    network = config.build("pretrained")
    config = replace(config, backbone_scale=network.backbone.scale(), fetches_backbone=True)
    save_detector(config, network, tmp_path)
    load_network(tmp_path)
    shift[0] = 0.001
    with pytest.raises(api.ChangenError, match="not those"):
        load_network(tmp_path)
    assert read_config(BUNDLED_DETECTORS / "buildings").backbone_sha256
