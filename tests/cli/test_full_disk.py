"""Under a limit on a file's size, a command stops with a message, and leaves only whole files."""

import json
import shutil
from contextlib import contextmanager

import PIL.Image
import pyogrio
import pytest
from builders import change_pair, pair_folder, small_pipeline, snapshot
from gis import HOUSE, geotiff, on_map, vector
from safetensors.torch import load

from changen import ChangenError
from changen.common.model_card import is_unedited
from changen.generator.folder import save_model

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")

BRIEF = "--size 64 --batch-size 2 --precision fp32 --steps 1"
SMALL = "--backbone test_resnet --backbone-weights random"


@contextmanager
def files_of_at_most(size):
    former = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, former[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, former)


@pytest.fixture
def fails(changen, source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pair_folder(tmp_path / "pairs")
    for name, date in zip(("a.tif", "b.tif"), change_pair(0), strict=False):
        geotiff(tmp_path / name, date)

    def run(command, size):
        with files_of_at_most(size):
            assert "Make room" in changen(*command.split(), code=2).err
        assert not list(tmp_path.rglob("*.partial"))

    return run


@pytest.mark.parametrize(
    "command",
    [
        "detect a.tif b.tif --detector cva --out out/map.tif --probability out/p.tif",
        "detect a.tif b.tif --detector cva --out out/map.geojson",
        "preview set --out out/sheet.jpg",
        "export set --out out",
        "synth --source source --method copy-paste --size 64 --n 2 --out out",
    ],
)
def test_no_file_is_left_cut_short(changen, fails, tmp_path, command):
    changen(*"synth --source source --method copy-paste --size 64 --n 2 --out set".split())  # noqa: SIM905
    changen(*command.split())
    whole = snapshot(tmp_path / "out")
    largest = max(map(len, whole.values()))
    for size in (200, largest // 2, largest - 1):
        shutil.rmtree(tmp_path / "out")
        fails(command, size)
        for name, content in snapshot(tmp_path / "out").items():
            is_card = str(name).endswith("README.md") and is_unedited(content)  # of a set under way
            assert content == whole[name] or is_card or isinstance(json.loads(content), dict)
    changen(*command.split())
    assert snapshot(tmp_path / "out") == whole


@pytest.mark.parametrize("name", ["map.tif", "map.png"])
def test_a_raster_that_lacks_any_of_its_end_is_noticed(tmp_path, name):
    from changen.mapping.outputs.raster_files import ScratchRaster, Window

    draft = ScratchRaster(tmp_path / "change", tmp_path / name, {"width": 112, "height": 96})
    draft.write(change_pair(0)[0][None, ..., 0], Window(0, 0, 112, 96))
    draft.finish()
    draft.copy_to(draft.final)
    size = draft.final.stat().st_size
    for lacking in (1, 4, 13, 1000, size - 100):
        with files_of_at_most(size - lacking), pytest.raises(ChangenError, match="Make room"):
            draft.copy_to(tmp_path / str(lacking))


def test_a_geopackage_keeps_its_layers(changen, fails, tmp_path):
    project = vector(tmp_path / "project.gpkg", [on_map(HOUSE)], layer="parcels")
    before, command = project.read_bytes(), "detect a.tif b.tif --detector cva --out"
    changen(*command.split(), shutil.copy(project, "trial.gpkg"))
    for size in range(len(before) - 4096, (tmp_path / "trial.gpkg").stat().st_size, 4096):
        fails(f"{command} project.gpkg", size)
        assert project.read_bytes() == before
    assert pyogrio.list_layers("trial.gpkg")[:, 0].tolist() == ["parcels", "change", "layer_styles"]


@pytest.mark.parametrize(
    "command",
    [
        f"distill --model MODEL --source source {BRIEF}",
        f"train-codec --model MODEL --source source {BRIEF} {SMALL} --width 8",
        f"train-detector --data pairs {BRIEF} {SMALL} --width 8",
        "pseudo-label --detector cva --data pairs",
        "segment --source source --segmenter regions --cache-dir out",
    ],
    ids=lambda command: command.split()[0],
)
def test_a_run_stops_with_whole_files(fails, model, tmp_path, command):
    out = "" if "--cache-dir" in command else " --out out"
    fails(command.replace("MODEL", str(model)) + out, 100 if not out else 4000)
    for path in (tmp_path / "out").rglob("*"):
        if path.suffix == ".json":
            json.loads(path.read_bytes())
        elif path.suffix == ".safetensors":
            load(path.read_bytes())
        elif path.suffix == ".png":
            PIL.Image.open(path).load()


def test_a_model_that_cannot_be_saved_leaves_the_last_one(tmp_path):
    save_model(small_pipeline(), tmp_path)
    before = snapshot(tmp_path)
    with files_of_at_most(4000), pytest.raises(ChangenError, match="Make room"):
        save_model(small_pipeline(("land", "road", "water")), tmp_path)
    assert snapshot(tmp_path) == before


def test_a_log_ends_in_a_whole_record(tmp_path):
    from changen.common.files.event_log import EventLog

    log = EventLog(tmp_path, 1)
    before = log.path.read_bytes()
    with files_of_at_most(1000), pytest.raises(OSError, match="tfevents"):
        log.add_image("preview", change_pair(0)[0], 1)
    assert log.path.read_bytes() == before
