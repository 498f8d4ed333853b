import argparse
import json
import shutil

import numpy as np
import pytest
import torch
from builders import PROJECT, randomised, scene, small_pipeline

from changen import ChangenError, ChangenPipeline, RSDiT, load_model
from changen.generator.catalog import BUNDLED, bundled_names


def painted(pipeline):
    generator = torch.Generator().manual_seed(0)
    return pipeline(None, None, scene()[1], generator=generator, output_type="uint8").images


def test_a_saved_model_paints_the_same_through_either_loader(model):
    expected = painted(small_pipeline())
    assert np.array_equal(painted(load_model(model)), expected)
    assert np.array_equal(painted(ChangenPipeline.from_pretrained(model)), expected)


def test_a_hub_id_is_fetched_without_code_or_pickles(model, monkeypatch):
    asked = {}

    def download(name, allow_patterns):
        asked[name] = {pattern.rpartition(".")[2] for pattern in allow_patterns}
        return model

    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    assert load_model("someone/rsdit").classes == ("background", "building")
    assert asked == {"someone/rsdit": {"json", "safetensors"}}


@pytest.mark.parametrize("fault", ["truncated", "pickled", "newer", "foreign"])
def test_a_bad_folder_is_named(model, tmp_path, fault):
    folder = shutil.copytree(model, tmp_path / "bad")
    [weights], index = folder.glob("transformer/*.safetensors"), folder / "model_index.json"
    edits = {"newer": {"format_version": 4}, "foreign": {"_class_name": "DDPMPipeline"}}
    index.write_text(json.dumps(json.loads(index.read_text()) | edits.get(fault, {})))
    if fault == "truncated":
        weights.write_bytes(weights.read_bytes()[:-100])
    if fault == "pickled":
        torch.save(small_pipeline().transformer.state_dict(), weights.with_suffix(".bin"))
        weights.unlink()
    cause = {"newer": "Upgrade", "foreign": "not a changen model"}.get(fault, "damaged")
    with pytest.raises(ChangenError, match=f"bad.*{cause}"):
        load_model(folder)


def test_bundled_models_are_small_and_carded_and_name_no_path():
    assert bundled_names() == ["buildings", "contours", "landcover"]
    assert sum(path.stat().st_size for path in BUNDLED.rglob("*.*")) < 50e6
    for name in bundled_names():
        card = (BUNDLED / name / "README.md").read_text()
        assert "credit" in card
        assert "## Limits" in card
        assert "rebuild_model.sh" in card
        assert (PROJECT / "configs" / f"{name}.yaml").is_file()
        assert load_model(name).transformer.dtype == torch.float32
    assert not any('"/' in path.read_text() for path in BUNDLED.rglob("*.json"))


@pytest.mark.parametrize("form", ["bare", "trainer"])
@pytest.mark.parametrize("channels", [1, 9])
def test_the_authors_checkpoints_convert(changen, tmp_path, small_vae, form, channels):
    network = randomised(RSDiT(4, channels, depth=4, width=32, heads=2))
    weights = network.state_dict()
    trainer = {
        "model": {name: tensor * 0 for name, tensor in weights.items()},
        "ema": weights,
        "opt": {},
        "args": argparse.Namespace(model="RSDiT-B/2"),
    }
    torch.save(weights if form == "bare" else trainer, tmp_path / "c.pt")
    out = tmp_path / "converted"
    changen("convert", tmp_path / "c.pt", "--out", out, "--codec", small_vae, "--heads", 2)
    pipeline = load_model(out)
    torch.testing.assert_close(pipeline.transformer.state_dict(), weights)
    assert pipeline.classes[-1] == "building"
    assert pipeline.defaults["steps"] == 50
    assert painted(pipeline.replace(defaults={"steps": 2})).shape == (1, 96, 112, 3)


def test_conversion_runs_no_code_from_the_checkpoint(changen, tmp_path):
    marker = tmp_path / "ran"

    class Trap:
        def __reduce__(self):
            return marker.touch, ()

    torch.save({"ema": Trap()}, tmp_path / "trap.pt")
    result = changen("convert", tmp_path / "trap.pt", "--out", tmp_path / "out", code=2)
    assert "trap.pt" in result.err
    assert not marker.exists()


def test_another_network_does_not_convert(changen, tmp_path):
    torch.save(torch.nn.Linear(2, 2).state_dict(), tmp_path / "other.pt")
    result = changen("convert", tmp_path / "other.pt", "--out", tmp_path / "out", code=2)
    assert "other.pt is not an RS-DiT" in result.err


def test_from_pretrained_takes_a_hub_id(model, monkeypatch):
    asked = []

    def hub(name, allow_patterns, **options):
        asked.append((name, options))
        return str(model)

    monkeypatch.setattr("huggingface_hub.snapshot_download", hub)
    pipeline = ChangenPipeline.from_pretrained("someone/rsdit", revision="v2")
    assert pipeline.classes == ("background", "building")
    assert asked == [("someone/rsdit", {"revision": "v2"})]


def test_a_saved_folder_names_its_classes_as_the_first_release_did(model):
    index = json.loads((model / "model_index.json").read_text())
    assert index["transformer"] == ["changen.generator.rsdit", "RSDiT"]
    assert index["vae"] == ["changen.generator.patch_autoencoder", "PatchAutoencoder"]
