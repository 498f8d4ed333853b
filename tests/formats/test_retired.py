"""A run that was begun with a retired model is told how to get it, and those steps work."""

import json
import os
import shutil
import subprocess

import pytest
from builders import PROJECT, manifest

from changen import ChangenError
from changen.common.files.storage import sha256_of
from changen.common.retired import RETIRED
from changen.detectors.networks.trained import WEIGHTS_NAME, find_detector
from changen.generator.catalog import find_model
from changen.training.detector.run import init_note

MODELS = [(flag, model) for flag, kind in RETIRED.items() for model in kind]


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Runs the git commands of a text in an empty folder, on this repository's history."""
    monkeypatch.chdir(tmp_path)
    environment = os.environ | {"GIT_DIR": str(PROJECT / ".git")}

    def run(command):
        return subprocess.run(command, shell=True, env=environment, capture_output=True)

    if any(run(f"git cat-file -e {one}").returncode for one in {one.commit for _, one in MODELS}):
        pytest.skip("the repository's history is absent")

    def follow(text):
        commands = [line for line in text.splitlines() if line.strip().startswith("git archive")]
        assert commands
        for command in commands:
            run(command).check_returncode()

    return follow


def refusal(function, *arguments):
    with pytest.raises(ChangenError, match="no longer bundled") as caught:
        function(*arguments)
    return str(caught.value)


@pytest.mark.parametrize(("flag", "model"), MODELS, ids=[one.folder for _, one in MODELS])
def test_each_name_leads_to_the_weights_that_it_had(follow, flag, model):
    if flag == "--model":
        follow(refusal(find_model, model.name))
        digest = find_model(model.name).fingerprint()
    else:
        follow(refusal(find_detector, model.name))
        digest = sha256_of(find_detector(model.name) / WEIGHTS_NAME)
    assert digest.startswith(model.digest)


def test_a_set_goes_on_by_the_changelogs_steps_and_never_with_other_weights(
    follow, changen, source, tmp_path
):
    changelog = (PROJECT / "CHANGELOG.md").read_text()
    command = ("synth", "--source", source, "--size", 32, "--shard-size", 1, "--steps", 1, "--out")
    follow(changelog)
    changen(*command, "whole", "--n", 2, "--model", "./buildings-2")
    changen(*command, "begun", "--n", 1, "--model", "./buildings-2")
    shutil.rmtree("buildings-2")
    changen("verify", "begun")
    for model in ((), ("--model", "buildings"), ("--model", "buildings-2")):
        said = changen(*command, "begun", "--n", 2, *model, code=2).err
        assert next(line.strip() for line in said.splitlines() if "git" in line) in changelog
    follow(said)
    changen(*command, "begun", "--n", 2, "--model", tmp_path / "buildings-2")
    assert manifest(tmp_path / "begun")["shards"] == manifest(tmp_path / "whole")["shards"]


def test_a_city_is_told_how_to_get_the_detector_that_it_began_with(follow, changen, tmp_path):
    shutil.copytree(PROJECT / "tests/formats/v3/city", tmp_path, dirs_exist_ok=True)
    follow(refusal(find_detector, "any-1"))
    digest, record = sha256_of(tmp_path / "any-1" / WEIGHTS_NAME), tmp_path / "c.blocks/blocks.json"
    begun = {"detector": "trained", "detector_sha256": digest}
    record.write_text(json.dumps(json.loads(record.read_text()) | begun))
    command = ("detect", "a", "b", "--out", "c.gpkg", "--block", 64, "--detector", "cva")
    shutil.rmtree("any-1")
    follow(changen(*command, code=2).err)
    assert sha256_of(find_detector("any-1") / WEIGHTS_NAME) == digest


@pytest.mark.parametrize("is_noted", [True, False])
def test_fine_tuning_never_starts_anew_from_other_weights(follow, tmp_path, is_noted):
    follow(refusal(find_detector, "buildings-1"))
    first = init_note("buildings-1", tmp_path)
    record = {"format_version": 2, "init": "buildings"} | (first if is_noted else {})
    (tmp_path / "training.json").write_text(json.dumps(record))
    assert "detectors/buildings-1" in refusal(init_note, "buildings", tmp_path)
    assert init_note("./buildings-1", tmp_path) == first | {"init": "buildings"}


def test_fine_tuning_with_a_checkpoint_needs_its_start_no_more(train_detector, source, tmp_path):
    train_detector(source, tmp_path / "start", "--steps", 1)
    train_detector(source, tmp_path / "tuned", "--steps", 1, "--init", tmp_path / "start")
    shutil.rmtree(tmp_path / "start")
    said = train_detector(source, tmp_path / "tuned", "--init", tmp_path / "start").err
    assert "resuming after step 1" in said
