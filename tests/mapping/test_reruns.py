"""A rerun leaves what a fresh run would, and all that is the user's."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pyogrio
import pytest
from builders import pair_folder, snapshot
from gis import on_map, vector
from towns import KEPT, Cover, Roofs, two_files

import changen
from changen.detectors import open_detector
from changen.detectors.networks.trained import CONFIG_NAME, WEIGHTS_NAME

pytestmark = pytest.mark.usefixtures("use")


def contents(folder):
    """Of a GeoPackage, the size of each table."""

    def tables(path):
        with closing(sqlite3.connect(path)) as database:
            names = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            return {
                name: len(database.execute(f"SELECT * FROM {name}").fetchall())
                for [name] in list(names)
            }

    return {
        one.name: tables(one) if one.suffix == ".gpkg" else one.read_bytes()
        for one in Path(folder).iterdir()
    }


@pytest.fixture
def detect(use, tmp_path):
    files, given = two_files(tmp_path), vector(tmp_path / "old.gpkg", [on_map(KEPT)])

    def run(detector=Roofs, **flags):
        use(detector)
        return changen.detect(
            *files, **({"footprints": given} if detector is Cover else {}) | flags
        )

    return run


@pytest.mark.parametrize("name", ["c.gpkg", "c.geojson", "c.tif", "c.html"])
def test_a_rerun_with_fewer_results_equals_a_fresh_run(detect, name):
    flag = "report" if name.endswith("html") else "out"
    detect(Cover, **{flag: f"again/{name}"})
    earlier = contents("again")
    for folder in ("again", "fresh"):
        detect(**{flag: f"{folder}/{name}"})
    assert earlier.keys() > contents("fresh").keys()
    assert contents("again") == contents("fresh")


def test_the_objects_of_another_detector_go(detect):
    small = {"encoder": "test_resnet", "encoder_weights": "random", "tile": 256}
    changen.detect("2019.tif", "2024.tif", detector="anychange", out="out/c.tif", **small)
    assert Path("out/c.instances.geojson").exists()
    detect(out="out/c.tif")
    assert set(snapshot(Path("out"))) == {"c.tif", "c.overlay.png"}


def test_what_the_user_has_added_or_still_reads_stays(detect, caplog):
    detect(Cover, out="c.tif")
    vector(Path("c.footprints.gpkg"), [on_map(KEPT)], layer="visits")
    Path("c.classes.tif").write_bytes(b"mine")
    detect(out="c.tif", zones="c.footprints.gpkg", zones_layer="footprint_status")
    assert "footprint_status" in pyogrio.list_layers("c.footprints.gpkg")
    detect(out="c.tif")
    assert set(pyogrio.list_layers("c.footprints.gpkg")[:, 0]) == {"visits", "layer_styles"}
    assert Path("c.classes.tif").read_bytes() == b"mine"

    detect(Cover, out="d.gpkg")
    with closing(sqlite3.connect("d.gpkg")) as database:
        database.execute("ALTER TABLE footprint_status ADD COLUMN checked_by TEXT")
    detect(out="d.gpkg")
    assert "footprint_status" in pyogrio.list_layers("d.gpkg")
    assert "d.gpkg is not of this run" in caplog.text


def test_pseudo_labels_of_a_retrained_detector_are_not_passed_off(changen, monkeypatch, tmp_path):
    detector = tmp_path / "my home" / "detector"
    detector.mkdir(parents=True)
    (detector / CONFIG_NAME).write_text("{}")
    (detector / WEIGHTS_NAME).write_bytes(b"first")
    monkeypatch.setattr(Roofs, "folder", detector, raising=False)
    monkeypatch.setattr(open_detector, "find_detector", Path)
    run = ("pseudo-label", "--data", pair_folder(tmp_path / "pairs"), "--detector", detector)
    for _ in range(2):
        changen(*run, "--out", "labelled")
    assert "my home" not in Path("labelled/pseudo-labels.json").read_text()
    (detector / WEIGHTS_NAME).write_bytes(b"second")
    assert "detector_weights" in changen(*run, "--out", "labelled", code=2).err
