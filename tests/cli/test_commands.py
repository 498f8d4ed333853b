import json
import re
import sys

import pytest
from builders import PROJECT, assert_exact_labels, pair_folder, read_samples, run

from changen import load_model


@pytest.mark.parametrize("command", [(), ("synth",), ("train",), ("eval",)])
def test_help_imports_nothing_heavy(command):
    result = run(sys.executable, "-X", "importtime", "-m", "changen", *command, "--help")
    assert "Usage: changen" in result.stdout
    assert not re.search(r"\| +(torch|diffusers|numpy)$", result.stderr, re.MULTILINE)
    assert re.search(r"\| +typer$", result.stderr, re.MULTILINE)


def test_train_under_accelerate_then_synthesise_and_preview(changen, source, tmp_path):
    flags = ("--source", source, "--size", 32, "--batch-size", 2)
    launch = ("python", "-m", "accelerate.commands.launch", "--cpu", "train_rsdit.py", *flags)
    run(*launch, "--preset", "tiny", "--steps", 2, "--out", tmp_path / "M", cwd=PROJECT, warm=True)
    changen("synth", *flags, "--model", tmp_path / "M", "--n", 2, "--out", tmp_path / "S")
    changen("preview", tmp_path / "S", "--out", tmp_path / "sheet.jpg")
    assert_exact_labels(read_samples(tmp_path / "S")[1])
    assert (tmp_path / "sheet.jpg").read_bytes()[:2] == b"\xff\xd8"


def test_a_bundled_model_is_rebuilt_by_one_command(source, tmp_path):
    for name in ("buildings-open", "landcover-open", "naip-revisits"):
        (tmp_path / name).symlink_to(source)
    places = {"RUNS": str(tmp_path / "runs"), "MODELS": str(tmp_path / "models")}
    places |= {"SCENES": "4", "DISTILL_FLAGS": "--steps 1 --size 32 --adversarial-weight 0"}
    flags = ("--steps", 1, "--size", 32, "--batch-size", 4)
    run(PROJECT / "pipelines/rebuild_model.sh", "contours", tmp_path, *flags, env=places, warm=True)
    rebuilt = load_model(tmp_path / "models/contours")
    assert (rebuilt.segmenter["name"], rebuilt.config["training_steps"]) == ("student", 2)
    assert rebuilt.fast_transformer is not None
    assert rebuilt.transformer.config["reads_look"]  # as the trunk does


def test_one_command_goes_from_images_to_a_scored_detector(source, tmp_path):
    small = ("--backbone", "test_resnet", "--backbone-weights", "random", "--steps", 2)
    folders = (source, pair_folder(tmp_path / "real pairs"), tmp_path / "my run")
    script, sizes = PROJECT / "pipelines/zero_shot.sh", {"N": "4", "SIZE": "64"}
    result = run(script, *folders, *small, env=sizes, warm=True)
    scores = json.loads(result.stdout)
    assert scores == json.loads((tmp_path / "my run/scores.json").read_text())
    assert sum(map(sum, scores["confusion"])) == 2 * 96 * 112


def test_the_readmes_python_runs(synth, tmp_path, monkeypatch):
    synth(tmp_path / "demo", "--n", 1)
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (PROJECT / "README.md").read_text(), re.DOTALL):
        exec(block, names)
    assert names["after"].size == (64, 64)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (
            ("--source", "no/such [bold]folder\x1b[0m"),
            r"no/such [bold]folder\x1b[0m does not exist",
        ),
        (("--n", "lots"), "--n: 'lots' is not a count"),
        (("--n", "0"), "--n must be from 1"),
        (("--size", "100000"), "--size must be from 32 to 4,096"),
        (("--guidance-ratio", "2"), "--guidance-ratio must be from 0 to 1"),
        (("--events", "remov"), "Did you mean 'remove'"),
        (("--image-format", "gif"), "Unknown image format 'gif'"),
        (
            ("--model", "bildings"),
            "not a bundled model (buildings, contours, landcover)",
        ),
        (("--model", "landcover"), "does not fit"),
        (("--config", "absent.yaml"), "absent.yaml cannot be read"),
        (("--device", "abacus"), "device 'abacus' cannot be used"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_nothing(synth, tmp_path, flags, message):
    result = synth(tmp_path / "out", *flags, code=2)
    assert message in result.err
    assert not result.out
    assert not (tmp_path / "out").exists()
