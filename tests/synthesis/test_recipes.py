import json
import shutil

import numpy as np
import pytest
from builders import manifest, read_samples, save, scene

from changen import load_model
from changen.events.roles import kind_of_change
from changen.shards.upgrade import BEFORE_THEY_EXISTED
from changen.synthesis.painters.diffusion import DiffusionPainter
from changen.synthesis.planning import make_plan
from changen.synthesis.recipes import RECIPES
from changen.synthesis.settings import SynthSettings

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


def test_each_sample_draws_its_ratio_within_the_spread(synth, tuned, tmp_path, monkeypatch):
    ratios, paint = [], DiffusionPainter.paint

    def watching(*arguments):
        ratios.extend(one.guidance_ratio for one in arguments[1])
        return paint(*arguments)

    monkeypatch.setattr(DiffusionPainter, "paint", watching)
    synth(tmp_path / "mixed", "--model", tuned, "--n", 12)
    assert TUNED.items() <= manifest(tmp_path / "mixed")["settings"].items()
    assert 0.25 <= min(ratios) < 0.4
    assert 0.6 < max(ratios) <= 0.75
    synth(tmp_path / "exact", "--model", tuned, "--guidance-ratio", 0.7, "--guidance-spread", 0)
    assert set(ratios[12:]) == {0.7}


def test_a_set_begun_before_the_defaults_changed_goes_on_as_begun(synth, tuned, tmp_path):
    def forget(content):
        del content["recipe"]
        for key in BEFORE_THEY_EXISTED:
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
    edit_json(tmp_path / "begun/manifest.json", lambda content: content.pop("recipe"))
    synth(tmp_path / "begun", "--n", 8, "--fast")
    assert manifest(tmp_path / "begun")["shards"] == manifest(tmp_path / "whole")["shards"]


@pytest.mark.parametrize(
    ("classes", "recipe"),
    [
        (("background", "building"), "buildings"),
        (("other", "houses"), "buildings"),
        (("background", "pond"), "objects"),
        (("background", "building", "pool"), "objects"),
        (("land", "building", "water"), "land-cover"),
        ((), "any-change"),
    ],
)
def test_the_classes_choose_the_recipe(classes, recipe):
    assert kind_of_change(classes) == recipe


@pytest.mark.parametrize(
    "flag",
    [{"guidance_ratio": 0.7}, {"frames": 3}, {"rescale": 0.5}, {"creation_weight": 1}],
    ids=str,
)
def test_one_flag_changes_one_thing(source, tmp_path, flag):
    def settled(**flags):
        return make_plan(SynthSettings(source=source, n=1, out=tmp_path / "out", **flags)).settled

    usual = settled(recipe="buildings")
    assert usual == settled()
    assert settled(**flag) == usual | {k: flag[k] for k in flag.keys() & usual}


def test_settings_resolve_by_recipe_model_config_and_flags(source, tuned, tmp_path):
    edit_json(tuned / "model_index.json", lambda index: index.update(recipe="objects"))
    (config := tmp_path / "c.yaml").write_text("zoom_out: 3\nobject_focus: 0.3\n")
    flags = {"source": source, "model": str(tuned), "n": 1, "out": tmp_path / "out"}
    layered = {"shadow_reach": 12, "guidance_spread": 0.25, "zoom_out": 3, "object_focus": 0.4}
    for recipe in (None, "objects"):
        settings = SynthSettings.gather(config, flags | {"object_focus": 0.4, "recipe": recipe})
        assert make_plan(settings).settled.items() >= layered.items()


@pytest.mark.parametrize(
    "flags", [("--zoom-out", 1.5, "--events", "remove"), ("--steps", 3, "--model", "buildings")]
)
def test_a_resumed_set_takes_its_stored_values(synth, tmp_path, flags):
    brief = ("--size", 32, "--shard-size", 2)
    synth(tmp_path / "whole", "--n", 4, *brief, *flags)
    synth(tmp_path / "begun", "--n", 2, *brief, *flags)
    model = flags[2:] if "--model" in flags else ()
    said = synth(tmp_path / "begun", "--n", 4, *brief, *model).err
    assert flags[0] in said.partition("as it was begun")[2]
    assert manifest(tmp_path / "begun") == manifest(tmp_path / "whole")


def test_a_run_names_and_records_its_recipe(synth, tmp_path):
    flags = ("--model", "buildings", "--n", 1, "--steps", 1)
    assert "recipe 'buildings'" in synth(tmp_path / "usual", *flags).err
    synth(tmp_path / "paper", *flags, "--recipe", "Paper")
    record = manifest(tmp_path / "paper")
    assert record["recipe"]["name"] == "paper"
    assert (record["settings"]["guidance_ratio"], record["settings"]["zoom_out"]) == (0.5, 1)
    assert "Did you mean 'buildings'" in synth(tmp_path / "no", "--recipe", "building", code=2).err


def test_a_set_goes_on_as_begun_when_its_recipe_is_tuned_anew(synth, tmp_path, monkeypatch):
    synth(tmp_path / "whole", "--n", 8, "--recipe", "objects")
    synth(tmp_path / "begun", "--n", 4, "--recipe", "objects")
    monkeypatch.setitem(RECIPES, "objects", RECIPES["objects"] | {"zoom_out": 2.0})
    assert "zoom_out" in synth(tmp_path / "begun", "--n", 8, "--recipe", "buildings", code=2).err
    synth(tmp_path / "begun", "--n", 8, "--recipe", "objects")
    assert manifest(tmp_path / "begun")["shards"] == manifest(tmp_path / "whole")["shards"]


def test_a_model_that_a_user_trains_gets_the_tuned_recipe(changen, synth, source, model, tmp_path):
    ponds, brief = ("--classes", "background,pond"), ("--size", 32, "--batch-size", 2, "--steps", 1)
    advice = changen(
        "synth", "--source", source, *ponds, "--n", 1, "--out", tmp_path / "no", code=2
    )
    assert f"changen train --source {source} --init buildings --steps 300" in advice.err
    changen("train", "--source", source, *ponds, "--init", model, *brief, "--out", tmp_path / "m")
    synth(tmp_path / "pairs", "--model", tmp_path / "m", *ponds, "--n", 1)
    record = manifest(tmp_path / "pairs")
    assert (record["recipe"]["name"], record["settings"]["redevelopment"]) == ("objects", 0.6)
    assert load_model(tmp_path / "m").defaults["guidance_ratio"] == 1


def test_a_set_is_not_extended_by_a_model_with_another_scheduler(synth, model, tmp_path):
    other = shutil.copytree(model, tmp_path / "other")
    edit_json(other / "scheduler/scheduler_config.json", lambda config: config.update(shift=3.0))
    synth(tmp_path / "begun", "--n", 4)
    assert "scheduler.shift" in synth(tmp_path / "begun", "--n", 8, "--model", other, code=2).err


def test_a_set_is_not_extended_from_a_source_of_other_contents(synth, tmp_path):
    def write(seed):  # a TIFF's size does not depend on its pixels
        image, mask = scene(seed)
        save(tmp_path / "tiles/images/a.tif", image)
        save(tmp_path / "tiles/masks/a.tif", mask)

    write(0)
    synth(tmp_path / "begun", "--n", 4, "--source", tmp_path / "tiles")
    write(1)
    refused = synth(tmp_path / "begun", "--n", 8, "--source", tmp_path / "tiles", code=2)
    assert "source contents" in refused.err


def test_a_painted_set_is_not_extended_by_another_method(synth, tmp_path):
    synth(tmp_path / "begun", "--n", 4)
    assert "method" in synth(tmp_path / "begun", "--n", 8, "--method", "inpaint", code=2).err


def test_a_flag_switches_off_what_the_recipe_switches_on(synth, tmp_path):
    flags = ("--n", 4, "--method", "inpaint", "--events", "create", "--redevelopment", 0)
    synth(tmp_path / "on", *flags)
    synth(tmp_path / "off", *flags, "--no-suited-sites", "--no-suited-donors")
    for name, is_on in (("on", True), ("off", False)):
        settings = manifest(tmp_path / name)["settings"]
        assert (settings["suited_sites"], settings["suited_donors"]) == (is_on, is_on)
    on, off = ([one["t2_mask.png"] for one in read_samples(tmp_path / n)] for n in ("on", "off"))
    assert not np.array_equal(on, off)


def test_a_set_from_before_suited_sites_goes_on_placing_anywhere(synth, tmp_path):
    def forget(record):
        del record["settings"]["suited_sites"], record["recipe"]["defaults"]["suited_sites"]

    flags = ("--method", "inpaint", "--events", "create")
    synth(tmp_path / "whole", "--n", 8, *flags, "--no-suited-sites")
    synth(tmp_path / "begun", "--n", 4, *flags, "--no-suited-sites")
    edit_json(tmp_path / "begun/manifest.json", forget)
    synth(tmp_path / "begun", "--n", 8, *flags)
    assert manifest(tmp_path / "begun")["shards"] == manifest(tmp_path / "whole")["shards"]
