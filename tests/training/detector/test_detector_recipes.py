import json

import pytest

from changen.training.detector import crops
from changen.training.detector.pair_sources import open_training_pairs
from changen.training.detector.recipes import JOINED
from changen.training.detector.run import settle
from changen.training.detector.settings import DetectorSettings
from changen.training.resuming import RECORD_NAME

HOUSES = ("background", "building")


def settled(out, classes=HOUSES, **flags):
    return settle(DetectorSettings(data=out, out=out, **flags), classes)


@pytest.mark.parametrize(("name", "draws"), [("building", True), ("pond", False)])
def test_yards_and_roofs_are_drawn_for_houses_alone(synth, tmp_path, monkeypatch, name, draws):
    synth(tmp_path / "pairs", "--method", "copy-paste", "--classes", f"background,{name}")
    drawn = []
    for function in ("add_yards", "pitch_roofs"):
        monkeypatch.setattr(crops, function, lambda images, *_: drawn.append(1) or images)
    given = DetectorSettings(data=tmp_path / "pairs", out=tmp_path / "out")
    pairs = open_training_pairs(given)
    examples = crops.PairCrops(pairs, 64, settle(given, pairs.classes))
    for index in range(8):
        examples[index]
    assert bool(drawn) == draws


@pytest.mark.parametrize(
    "flag",
    [{"backbone_pace": 1.0}, {"arch": "sam-cd"}, {"backbone": "resnet50"}, {"colour_jitter": 0}],
    ids=str,
)
def test_one_flag_changes_one_thing(tmp_path, flag):
    usual = settled(tmp_path).model_dump()
    assert (usual["recipe"], usual["yards"], usual["steps"]) == ("buildings", 0.5, 500)
    assert settled(tmp_path, **flag).model_dump() == usual | flag


def test_a_run_on_buildings_that_began_without_estates_resumes_as_it_was(tmp_path):
    began = DetectorSettings(data=tmp_path, out=tmp_path, recipe="buildings", yards=0.5, **JOINED)
    later = ("estates", "offset", "zoom_in", "seasons")
    record = {key: value for key, value in began.record().items() if key not in later}
    (tmp_path / RECORD_NAME).write_text(json.dumps(record | {"format_version": 2}))
    assert settled(tmp_path).model_dump() == began.model_dump()


def test_a_run_on_ponds_that_began_with_yards_keeps_them(tmp_path):
    record = settled(tmp_path).record()
    del record["recipe"]
    (tmp_path / RECORD_NAME).write_text(json.dumps(record))
    resumed = settled(tmp_path, ("background", "pond"))
    assert (resumed.yards, resumed.object_shade, resumed.steps) == (0.5, 0.5, 500)
