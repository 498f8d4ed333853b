"""Building damage, from xView2's folders to a grade for each building."""

import json

import numpy as np
import pytest
import rasterio
import torch
from builders import manifest, pair_folder, read_samples, small_pipeline
from disasters import disaster, xview2_folder
from reviews import save_review

import changen as api
from changen.common.class_names import DAMAGE_CLASSES
from changen.detectors.detector import Detector, Prediction
from changen.detectors.networks.trained import TrainedDetector, read_config
from changen.detectors.windows import WindowMapper
from changen.generator.folder import save_model
from changen.training.detector import pair_sources
from changen.training.generator.new_model import inherited_filters

SMALL = {"backbone": "test_resnet", "backbone_weights": "random", "width": 16, "size": 64}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return xview2_folder(tmp_path_factory.mktemp("xview2"))


@pytest.fixture(scope="module")
def detector(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("detector")
    quick = {"learning_rate": 5e-3, "backbone_pace": None, "warmup_steps": 2, "colour_jitter": 0}
    quick |= {"recipe": "single-encoder", "object_shade": 0}
    api.train_detector(
        data=data, out=out, steps=80, batch_size=4, precision="fp32", **SMALL, **quick
    )
    return out


class Oracle(Detector):
    """Knows scene 3, but for a corner of each roof, which it takes to be destroyed."""

    classes, tile, overlap = DAMAGE_CLASSES, 128, 0

    def predict(self, before, after):
        _, _, buildings, grades = disaster(3)
        rows, columns = np.indices(grades.shape)
        grades[(grades > 0) & ((rows - 6) % 30 < 6) & ((columns - 6) % 34 < 7)] = 4
        change = (grades > 1).view(np.uint8)
        return Prediction(change, np.stack([buildings, grades]), change.astype(np.float32))


@pytest.fixture
def detect(changen, data, monkeypatch):
    mapper = WindowMapper(Oracle(), None, None)
    monkeypatch.setattr("changen.detectors.open_detector.open_mapper", lambda _: mapper)
    dates = sorted(data.glob("test/images/*"), reverse=True)
    return lambda *flags: json.loads(changen("detect", *dates, "--json", *flags).out)


def features_of(path):
    return json.loads(path.read_text())["features"]


def test_a_model_of_later_dates_damages_any_source_of_buildings(
    changen, data, source, train_detector, tmp_path
):
    start, model, pairs = (tmp_path / name for name in ("start", "model", "pairs"))
    save_model(small_pipeline(), start)
    small = ("--steps", 1, "--size", 32, "--batch-size", 2, "--init", start)
    changen("train", "--source", data, "--classes", "damage-grades", "--out", model, *small)
    changen("synth", "--source", source, "--model", model, "--n", 4, "--size", 64, "--out", pairs)
    made = manifest(pairs)
    assert (made["recipe"]["name"], tuple(made["classes"])) == ("damage", DAMAGE_CLASSES)
    for sample in read_samples(pairs):
        assert np.array_equal(sample["t1_mask.png"], sample["t2_mask.png"] > 0)
        assert np.array_equal(sample["change.png"], sample["t2_mask.png"] > 1)
        assert sample["change.png"].any()
    changen("verify", pairs)
    train_detector(pairs, tmp_path / "detector")
    assert read_config(tmp_path / "detector").arch == "changestar-damage"


def test_grades_start_between_a_building_and_the_ground():
    learned = torch.tensor([[100.0, 2, 4, 23]])
    known = ("water", "tree", "road", "building")
    filters = inherited_filters(torch.ones(1, 5), DAMAGE_CLASSES, learned, known)
    assert filters[0].tolist() == pytest.approx([3, 23, 20, 16, 11])


def test_a_detector_learns_the_grades_of_real_pairs(changen, data, detector):
    scores = json.loads(changen("eval", "--detector", detector, "--data", data, "--json").out)
    assert (scores["split"], list(scores["grade_f1"])) == ("test", list(DAMAGE_CLASSES[1:]))
    assert min(scores["localisation_f1"], scores["damage_f1"], scores["f1"]) > 0.6
    assert scores["xview2_score"] == pytest.approx(
        0.3 * scores["localisation_f1"] + 0.7 * scores["damage_f1"]
    )
    assert "localisation_f1: 0." in changen("eval", "--detector", detector, "--data", data).out


def test_other_detectors_and_other_pairs_get_binary_scores(data, detector, tmp_path):
    for name, pairs in (("cva", data), (detector, pair_folder(tmp_path))):
        scores = api.evaluate(detector=name, data=pairs)
        assert scores.xview2_score is None
        assert 0 < scores.changed_share < 0.2


def test_it_leaves_as_a_module_and_as_a_graph(detector, tmp_path):
    before, after, _, _ = disaster(3)
    wanted = TrainedDetector(detector, precision="fp32", views=1).predict(before, after)
    assert set(np.unique(wanted.classes[0])) == {0, 1}
    assert np.mean((wanted.classes[1] > 0) == wanted.classes[0]) > 0.999
    assert np.mean((wanted.classes[1] > 1) == wanted.change) > 0.99
    images = torch.from_numpy(np.stack([before, after])).permute(0, 3, 1, 2)[None]
    found = api.load_detector(detector, views=1)(images).classes[0].argmax(1)
    assert np.mean(found.numpy() == wanted.classes) > 0.999
    runtime = pytest.importorskip("onnxruntime")
    api.export_detector(detector=detector, format="onnx", out=tmp_path / "d.onnx", views=1)
    session = runtime.InferenceSession(tmp_path / "d.onnx")
    [classes] = session.run(["classes"], {"before": before, "after": after})
    assert np.mean(classes == wanted.classes) > 0.999


def test_fine_tuning_takes_the_form_that_suits_the_pairs(changen, data, detector, tmp_path):
    brief = ("train-detector", "--steps", 1, "--batch-size", 2, "--size", 64)
    binary, graded = tmp_path / "binary", tmp_path / "graded"
    changen(*brief, "--init", detector, "--data", pair_folder(tmp_path / "cd"), "--out", binary)
    changen(*brief, "--init", binary, "--data", data, "--out", graded)
    assert [read_config(one).arch for one in (binary, graded)] == [
        "changestar",
        "changestar-damage",
    ]


def test_a_run_on_the_earlier_date_alone_goes_on(train_detector, data, tmp_path, monkeypatch):
    with monkeypatch.context() as before_grades:
        before_grades.setattr(pair_sources, "holds_grades", lambda _: False)
        train_detector(data, tmp_path / "begun")
    train_detector(data, tmp_path / "begun", "--steps", 3)
    train_detector(data, tmp_path / "asked", "--recipe", "buildings")
    for name in ("begun", "asked"):
        assert read_config(tmp_path / name).classes == ("background", "building")


def test_detect_grades_every_building_by_most_of_its_pixels(detect, tmp_path):
    figures = detect("--out", tmp_path / "d.geojson", "--report", tmp_path / "d.html")
    grades = disaster(3)[3]
    counts = {
        name: int((grades == at).sum()) // 168 for at, name in enumerate(DAMAGE_CLASSES) if at
    }
    assert {kind: total["count"] for kind, total in figures["kinds"].items()} == counts
    assert min(row["grade"] for row in figures["largest"]) == 2
    for feature in features_of(tmp_path / "d.geojson"):
        x, y = np.abs(np.mean(feature["geometry"]["coordinates"][0][:-1], axis=0)).astype(int)
        row, grade = feature["properties"], grades[y, x]
        assert (row["grade"], row["kind"]) == (grade, DAMAGE_CLASSES[grade])
        assert row["confidence"] == (1 if grade == 4 else 0.75)
    assert "Minor damage" in (tmp_path / "d.html").read_text()


def test_rejected_damage_leaves_an_intact_building(detect, tmp_path):
    found = detect("--report", tmp_path / "d.html")
    wrong = found["largest"][0]
    review = save_review(tmp_path / "d.html", {wrong["id"]: "rejected"})
    figures = detect("--out", tmp_path / "d.tif", "--review", review)
    gains = {
        kind: one["count"] - found["kinds"][kind]["count"] for kind, one in figures["kinds"].items()
    }
    assert {kind: gain for kind, gain in gains.items() if gain} == {
        "no_damage": 1,
        wrong["kind"]: -1,
    }
    with rasterio.open(tmp_path / "d.classes-after.tif") as file:
        assert file.read(1)[wrong["row"], wrong["column"]] == 1


def test_the_rasters_show_each_building_in_its_grade(detect, tmp_path):
    figures = detect("--out", tmp_path / "d.tif", "--probability", tmp_path / "p.tif")
    change, after, probability = (
        rasterio.open(tmp_path / name).read(1) for name in ("d.tif", "d.classes-after.tif", "p.tif")
    )
    grades = disaster(3)[3]
    assert np.array_equal(after, grades)
    assert np.array_equal(change, grades > 1)
    assert np.array_equal(probability > 0.5, change)
    assert figures["changed_share"] == change.mean()


def test_a_building_that_is_mostly_damaged_in_several_grades_is_not_intact(detect, monkeypatch):
    grades = np.zeros(disaster(3)[3].shape, np.uint8)
    grades[10:30, 10:30] = np.repeat([1, 2, 3], [8, 5, 7])
    change = (grades > 1).view(np.uint8)
    found = Prediction(change, np.stack([grades.clip(max=1), grades]), change.astype(np.float32))
    monkeypatch.setattr(Oracle, "predict", lambda *_: found)
    figures = detect()
    assert [(one["grade"], one["confidence"]) for one in figures["largest"]] == [(3, 0.35)]
    assert figures["changed_share"] == 400 / grades.size


def test_a_users_footprints_get_their_grades(detect, tmp_path):
    detect("--out", own := tmp_path / "found.geojson")
    features = features_of(own)
    bare = [[[0, 120], [20, 120], [20, 127], [0, 127], [0, 120]]]
    features.append(features[0] | {"geometry": {"type": "Polygon", "coordinates": bare}})
    mine = tmp_path / "mine.geojson"
    mine.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    report = ("--report", tmp_path / "d.html", "--zones", mine)
    figures = detect("--out", tmp_path / "d.geojson", "--footprints", mine, *report)
    assert '"col">Footprints minor damage<' in (tmp_path / "d.html").read_text()
    *standing, last = (one["properties"] for one in features_of(tmp_path / "d.footprints.geojson"))
    assert [row["status"] for row in standing] == [row["kind"] for row in standing]
    assert last["status"] == "unseen"
    counts = {kind: total["count"] for kind, total in figures["kinds"].items()}
    assert figures["footprints"] == counts | {"unseen": 1, "unmapped": 0}
