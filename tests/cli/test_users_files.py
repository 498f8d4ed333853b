"""No command replaces a file that changen did not write."""

import numpy as np
import PIL.Image
import pytest
from builders import pair_folder, save, scene, snapshot
from gis import write

from changen.training.resuming import remove_litter


@pytest.fixture
def shards(changen, source, tmp_path):
    def make(count=2, code=0):
        flags = ("--method", "copy-paste", "--size", 64, "--shard-size", 2, "--n", count)
        return changen("synth", "--source", source, "--out", tmp_path / "set", *flags, code=code)

    make()
    return tmp_path / "set", make


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp"])
def test_preview_replaces_only_its_own_sheets(changen, shards, tmp_path, suffix):
    out = save(tmp_path / f"sheet{suffix}", scene()[0])
    photo, command = out.read_bytes(), ("preview", shards[0], "--out", out)
    assert "cannot tell that it wrote it" in changen(*command, code=2).err
    assert out.read_bytes() == photo
    out.unlink()
    changen(*command)
    changen(*command, "--n", 1)
    narrow = out.read_bytes()
    changen(*command)
    assert out.read_bytes() != narrow
    save(out, np.array(PIL.Image.open(out)))  # it looks the same, but is unsigned
    changen(*command, code=2)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("export set", "export.json"),
        ("pseudo-label --detector cva --data pairs", "pseudo-labels.json"),
        ("train --source source", "training.json"),
        ("train-codec --source source --model buildings", "training.json"),
        ("distill --model buildings", "training.json"),
        ("train-detector --data pairs", "training.json"),
        ("rank-series pairs", "ranking.csv"),
    ],
)
def test_another_tools_file_is_no_record_of_ours(changen, shards, monkeypatch, command, name):
    monkeypatch.chdir(root := shards[0].parent)
    pair_folder(root / "pairs")
    before = snapshot(write(root / "out" / name, {"images": []}).parent)
    error = changen(*command.split(), "--out", "out", code=2).err
    assert name in error
    assert "Choose another" in error
    assert snapshot(root / "out") == before


@pytest.mark.parametrize("name", ["list/test.txt", "label/test_000000001.png"])
def test_export_adds_no_split_over_the_users(changen, shards, tmp_path, name):
    command = ("export", shards[0], "--out", tmp_path / "out")
    changen(*command)
    mine = write(tmp_path / "out" / name, "mine")
    assert "did not write" in changen(*command, "--split", "test", code=2).err
    assert mine.read_text() == "mine"


def test_a_set_does_not_grow_over_the_users_tar_or_edited_card(shards):
    folder, make = shards
    mine = write(folder / "000001.tar", "mine")
    assert "000001.tar exists" in make(4, code=2).err
    assert mine.read_text() == "mine"
    for path in [*folder.glob("*.tar"), *folder.glob("*.json")]:
        path.unlink()
    card = write(folder / "README.md", (folder / "README.md").read_text() + "Cite us.\n")
    make()
    assert card.read_text().endswith("Cite us.\n")


def test_a_model_is_not_trained_over_by_its_follower(changen, model):
    before = snapshot(model)
    assert "run reads" in changen("distill", "--model", model, "--out", model, code=2).err
    assert snapshot(model) == before


def test_only_our_own_litter_is_removed(tmp_path):
    for name in (
        ".notes.partial",
        ".a.json.0123abcd.partial",
        ".modelab_12xyz.partial/config.json",
    ):
        write(tmp_path / name, "half")
    remove_litter(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [".notes.partial"]
