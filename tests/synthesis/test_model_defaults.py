import json
import shutil

import pytest
from builders import manifest, read_samples

from changen.synthesis.model_defaults import FALLBACKS
from changen.synthesis.painter import Painter

TUNED = {"guidance_ratio": 0.5, "guidance_spread": 0.25, "object_focus": 1.0, "zoom_out": 2.0}


def edit_json(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


@pytest.fixture
def tuned(model, tmp_path):
    folder = shutil.copytree(model, tmp_path / "tuned")
    edit_json(folder / "model_index.json", lambda index: index["defaults"].update(TUNED))
    return folder


def test_each_sample_draws_its_ratio_unless_one_is_given(synth, tuned, tmp_path, monkeypatch):
    ratios, paint = [], Painter.paint

    def watching(*arguments, guidance_ratio):
        ratios.extend(guidance_ratio)
        return paint(*arguments, guidance_ratio=guidance_ratio)

    monkeypatch.setattr(Painter, "paint", watching)
    synth(tmp_path / "mixed", "--model", tuned, "--n", 12)
    assert TUNED.items() <= manifest(tmp_path / "mixed")["settings"].items()
    assert 0.25 <= min(ratios) < 0.4
    assert 0.6 < max(ratios) <= 0.75
    synth(tmp_path / "exact", "--model", tuned, "--guidance-ratio", 0.7)
    assert set(ratios[12:]) == {0.7}


def test_a_set_begun_before_the_defaults_changed_goes_on_as_begun(synth, tuned, tmp_path):
    def forget(content):
        for key in ("method", *FALLBACKS):
            del content["settings"][key]

    synth(tmp_path / "whole", "--n", 8)
    synth(tmp_path / "begun", "--n", 4)
    edit_json(tmp_path / "begun/manifest.json", forget)
    assert "zoom_out" in synth(tmp_path / "begun", "--n", 8, "--zoom-out", 2, code=2).err
    synth(tmp_path / "begun", "--n", 8, "--model", tuned)
    assert len(read_samples(tmp_path / "begun")) == 8
    assert manifest(tmp_path / "begun")["shards"] == manifest(tmp_path / "whole")["shards"]


def test_a_fast_set_goes_on_with_the_steps_that_it_began_with(synth, tmp_path):
    synth(tmp_path / "whole", "--n", 8, "--fast", "--steps", 3)
    synth(tmp_path / "begun", "--n", 4, "--fast", "--steps", 3)
    synth(tmp_path / "begun", "--n", 8, "--fast")
    assert manifest(tmp_path / "begun")["shards"] == manifest(tmp_path / "whole")["shards"]
