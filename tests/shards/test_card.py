"""The cards of sets and exports, as the hub's own libraries read them."""

import json
import shutil

import datasets
import numpy as np
import PIL.Image
import pytest
import rasterio
from builders import PROJECT, manifest, snapshot
from huggingface_hub import DatasetCard
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from webdataset import TarWriter

from changen import export
from changen.common.credits import BUNDLED_CREDITS, model_credits
from changen.generator.catalog import BUNDLED, bundled_names, find_model
from changen.imagery.datasets.paired.splits import open_pairs
from changen.shards.card import plain
from changen.shards.licences import licence_keys
from changen.shards.sample import Sample, to_members
from changen.shards.settings import PublishingSettings
from changen.shards.shard_set import ShardSet

CLASSES, TRANSFORM = ["tree", "building", "water"], [0.5, 0.0, 500000.0, 0.0, -0.5, 4100000.0]
DESCRIPTION = {
    "settings": {"n": 6, "shard_size": 2, "size": 32, "frames": 2, "image_format": "png"},
    "recipe": {"name": None, "defaults": {}},
    "model": {"name": "mine", "fingerprint": "a"},
    "generator_credits": ["A county's survey"],
    "source": {"fingerprint": "b"},
    "condition": "classes",
    "classes": CLASSES,
    "segmenter": None,
}


def opened(folder, description=DESCRIPTION, **flags):
    shards = ShardSet(folder, description, {}, None, PublishingSettings(**flags))
    shards.begin()
    return shards


def sample(index):
    """Sample i has i rows of new building. Odd ones are georeferenced."""
    images = list(np.random.default_rng(index).integers(256, size=(2, 32, 32, 3), dtype=np.uint8))
    before, after = np.zeros((2, 32, 32), np.uint8)
    after[:index] = 1
    facts = {"index": index, "source": f"{index}.tif", "scenes": [f"{index}.tif"]}
    facts |= {"crs": "EPSG:32611" * (index % 2), "transform": TRANSFORM}
    return Sample(images, [before, after], [after], facts)


def add(shards, number, counts=None):
    with (partial := shards.folder / ".partial").open("wb") as file, TarWriter(file) as tar:
        for index in shards.indices(number):
            tar.write({"__key__": f"{index:09d}"} | to_members(sample(index), "png"))
    shards.add(number, partial, {}, counts)


@pytest.fixture
def made(tmp_path):
    shards = opened(tmp_path / "set", license="CC BY 4.0", credit=["NAIP (USDA)"])
    for number in range(3):
        add(shards, number)
    return shards.folder


def card_of(folder):
    return DatasetCard.load(folder / "README.md")


def test_processes_share_one_card_and_none_undoes_the_licence(tmp_path):
    out = tmp_path / "out"
    early = opened(out)
    late = opened(out, license="odbl", credit="OpenStreetMap")
    for number, shards in enumerate((late, early, early)):
        assert "unfinished" in card_of(out).text
        counts = {"without_change": number, "transitions": {"tree to water": 10, "a|b": number}}
        add(shards, number, counts if number else None)
    card = card_of(out)
    assert (card.data.license, card.data.size_categories) == ("odbl", ["n<1K"])
    for line in ("- OpenStreetMap", "- A county's survey", "| tree to water | 20 | 87.0% |"):
        assert line in card.text.splitlines()
    assert "3 of 4 (75%). The others" in card.text
    assert "unfinished" not in card.text
    assert "(card.jpg)" in card.text
    assert PIL.Image.open(out / "card.jpg").width > 2 * 32
    assert manifest(out)["shards"][2]["counts"] == counts


def test_terms_are_changed_one_by_one_and_outlive_the_records(made):
    before = snapshot(made)
    opened(made)
    assert snapshot(made) == before
    opened(made, credit=["One", "Two, and three"])
    shutil.rmtree(made / ".records")
    opened(made)
    assert card_of(made).data.license == "cc-by-4.0"
    assert "- One\n- Two, and three\n" in card_of(made).text
    assert "NAIP" not in card_of(made).text


def test_a_new_set_does_not_inherit_the_terms_of_one_that_was_cleared_out(made):
    for path in [*made.glob("*.tar"), made / "manifest.json"]:
        path.unlink()
    opened(made)
    assert card_of(made).data.license is None


def test_an_edited_card_and_an_own_picture_stay(made, caplog):
    edited = (made / "README.md").read_text().replace("Synthetic change data", "Our pairs")
    (made / "README.md").write_text(edited)
    (made / "card.jpg").write_bytes(b"mine")
    add(opened(made, license="mit"), 0)
    assert (made / "README.md").read_text() == edited
    assert (made / "card.jpg").read_bytes() == b"mine"
    assert DatasetCard.load(made / "README.new.md").data.license == "mit"
    assert "The new card is README.new.md" in caplog.text


@pytest.mark.parametrize("edited", [False, True])
def test_an_earlier_releases_card_is_replaced_unless_it_was_edited(tmp_path, edited):
    out = shutil.copytree(PROJECT / "tests/formats/v2/shards", tmp_path / "set")
    text = (PROJECT / "tests/formats/v4/card/of-v2-shards.md").read_text()
    (out / "README.md").write_text(text.replace('"building"', '"house"') if edited else text)
    opened(out, manifest(out), license="mit")
    assert card_of(out).data.license == (None if edited else "mit")
    assert (out / "card.jpg").is_file()


def test_the_hub_loads_an_exports_splits_and_gdal_places_its_pictures(made, tmp_path):
    out = tmp_path / "out"
    pairs = export(made, out=out, val_share=0.5, credit="Our lab").pairs
    loaded = datasets.load_dataset(str(out), cache_dir=tmp_path / "cache")
    assert loaded.num_rows == pairs == {"train": 3, "val": 3}
    for row in [*loaded["train"], *loaded["val"]]:
        stored = sample(row["index"])
        assert np.array_equal(row["after"], stored.images[1])
        assert np.array_equal(row["change"], stored.changes[0] * 255)
    for path in out.glob("*/*.png"):
        with rasterio.open(path) as placed:
            is_placed = placed.crs == "EPSG:32611" and list(placed.transform)[:6] == TRANSFORM
        assert is_placed == int(path.stem[-1]) % 2
    assert len(open_pairs(out, ("train",), ()).pairs) == 3

    whole, text = snapshot(out), card_of(out).text
    assert card_of(out).data.license == "cc-by-4.0"
    for said in ("- NAIP (USDA)\n- Our lab", "county's", "1 of 6", "| tree to building | 480 |"):
        assert said in text
    export(made, out=out, val_share=0.5)
    assert snapshot(out) == whole
    export(made, out=out, split="test", license="cc-by-sa-4.0")
    assert card_of(out).data.license == "cc-by-sa-4.0"
    assert "| tree to building | 960 |" in card_of(out).text


@pytest.mark.parametrize(
    ("typed", "keys"),
    [
        (["CC BY-NC-SA 4.0", "cc_by_nc_sa_4"], {"license": "cc-by-nc-sa-4.0"}),
        (["CC0", "ODbL-1.0", "Apache 2.0"], {"license": ["cc0-1.0", "odbl", "apache-2.0"]}),
        (["Ours: ask first!"], {"license": "other", "license_name": "ours-ask-first"}),
    ],
)
def test_licences_are_named_as_the_hub_names_them(typed, keys):
    assert licence_keys(typed) == keys


@given(st.lists(st.sampled_from([*"\\`*_[]()<>|&#!-+~:. \n", "1", "a", "amp;"])).map("".join))
def test_a_credit_is_shown_as_it_was_typed(typed):
    tokens = MarkdownIt().enable("strikethrough").parse(f"- {plain(typed)}")
    shown = [child for token in tokens for child in token.children or ()]
    assert {one.type for one in shown} <= {"text"}
    assert "".join(one.content for one in shown) == " ".join(typed.split())


def test_the_bundled_credits_are_those_of_the_bundled_cards():
    cards = " ".join((BUNDLED / name / "README.md").read_text() for name in bundled_names())
    for name in ("Roboflow", "OpenAerialMap", "OpenStreetMap", "OpenEarthMap", "MBRSC", "Ventura"):
        assert name in cards
        assert name in " ".join(find_model("contours").credits())


def test_a_users_model_is_credited_by_its_card_and_index(model, tmp_path):
    assert find_model(model).credits() == []
    (tmp_path / "README.md").write_text(
        "---\nlicense: mit\n---\n# Mine\nIt paints.\n## Data and credit\n\nFlown by\n"
        "[us](a.md).\n\n| Set | Licence |\n|---|---|\n| Coast | CC0 |\n\n## Limits\nMany.\n"
    )
    own = ["A lab", "Its licence: mit", "Flown by us.", "Coast; CC0"]
    assert model_credits(tmp_path, {"credits": ["A lab"]}) == own
    (tmp_path / "training.json").write_text(json.dumps({"init": "buildings"}))
    assert model_credits(tmp_path, {}) == [*own[1:], *BUNDLED_CREDITS]


def test_synth_renews_the_card_of_a_finished_set_and_no_shard(synth, tmp_path):
    synth(out := tmp_path / "out")
    shard = (out / "000000.tar").stat().st_ino
    synth(out, "--license", "CC0", "--credit", "One, two", "--credit", "Three")
    synth(out)
    assert (out / "000000.tar").stat().st_ino == shard
    assert card_of(out).data.license == "cc0-1.0"
    assert "- One, two\n- Three\n" in card_of(out).text
    assert "| background to building |" in card_of(out).text
