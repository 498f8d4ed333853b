import json

import numpy as np
import pytest
import rasterio
import shapely
from builders import labelled_folder
from gis import on_map, vector, write
from reviews import save_review
from towns import AFTER, BEFORE, KEPT, NEW, RAZED, REBUILT, Cover, Roofs, painted, two_files

from changen.common.tiles import IGNORE
from changen.detectors.networks.trained import read_config
from changen.mapping.polygons.review import MOST_VERTICES, simplified
from changen.training.detector import reviews
from changen.training.detector.settings import DetectorSettings


@pytest.fixture
def detect(changen, use, tmp_path):
    files = two_files(tmp_path)
    return lambda *flags, code=0: changen("detect", *files, "--json", *flags, code=code)


@pytest.fixture
def review(detect, tmp_path):
    """The demolition is rejected, and the largest new house accepted."""
    ids = {
        (one["kind"], one["area"]): one["id"]
        for one in json.loads(detect("--report", "r.html").out)["largest"]
    }
    verdicts = {ids["demolished", 225]: "rejected", ids["built", 270]: "accepted"}
    return save_review(tmp_path / "r.html", verdicts)


def test_a_rejected_change_leaves_the_rasters_and_the_footprints_too(detect, review, tmp_path):
    flags = ("--out", "c.tif", "--probability", "p.tif")
    flags += ("--footprints", vector(tmp_path / "old.gpkg", [on_map(RAZED)]))
    assert json.loads(detect(*flags).out)["footprints"]["gone"] == 1
    expected = painted(rasterio.open("c.tif").read(1), 0, RAZED)
    figures = json.loads(detect(*flags, "--review", review).out)
    assert np.array_equal(rasterio.open("c.tif").read(1), expected)
    assert np.array_equal(rasterio.open("p.tif").read(1) > 0.5, expected)
    assert figures["changed_share"] == expected.mean()
    assert (figures["kinds"]["demolished"]["count"], figures["footprints"]["gone"]) == (0, 0)


def test_verdicts_that_fit_no_change_are_told_of(detect, review, use):
    use(Cover)
    figures = json.loads(detect("--review", review).out)
    assert (figures["review"]["unmatched"], figures["review"]["rejected"]) == (2, 0)
    assert "2 of 2" in figures["warnings"][-1]


def test_a_review_of_other_images_or_a_damaged_one_is_refused(detect, review, tmp_path):
    text = review.read_text()
    for content, cause in (
        ('{"verdicts": []}', "is not a review"),
        (text[:-9], "cannot be read"),
        (text.replace("rejected", "maybe"), "'accepted' or 'rejected'"),
        (text.replace("POLYGON", "PLOT"), "has no outline"),
    ):
        assert cause in detect("--review", write(tmp_path / "bad.json", content), code=2).err
    two_files(tmp_path, BEFORE, AFTER[::-1])
    assert "was not made of" in detect("--review", review, code=2).err


def test_a_ragged_outline_is_simplified_but_keeps_its_ground():
    turns = np.linspace(0, 2 * np.pi, 3 * MOST_VERTICES, endpoint=False)
    reach = 3000 + np.arange(len(turns)) % 2 * 3
    ragged = shapely.Polygon(np.column_stack([np.cos(turns), np.sin(turns)]) * reach[:, None])
    [plain] = simplified(np.array([ragged]))
    assert shapely.get_num_coordinates(plain) <= MOST_VERTICES
    assert plain.area == pytest.approx(ragged.area, rel=0.01)


class Unsure(Roofs):
    def predict(self, before, after):
        found = super().predict(before, after)
        return found._replace(probability=np.float32(0.6 * found.change))


def test_verdicts_are_labels_and_other_ground_keeps_the_detectors_answers(
    review, monkeypatch, tmp_path
):
    monkeypatch.setattr(reviews, "TrainedDetector", lambda *_, **__: Unsure())
    settings = DetectorSettings(data=review, out=tmp_path, init="buildings")
    images, labels = reviews.ReviewPairs([review], settings).draw(0, 256, np.random.default_rng(0))
    assert np.array_equal(images, [BEFORE, AFTER])
    accepted, rejected, unreviewed, kept = (
        labels[:, top:bottom, left:right].mean((1, 2))
        for left, top, right, bottom in (NEW, RAZED, REBUILT, KEPT)
    )
    assert [*accepted, *rejected, *kept] == [1, 0, 1, 0, IGNORE, IGNORE, 0, 1, 1]
    assert unreviewed == pytest.approx([0.6, 1, 1], abs=0.05)


def test_a_detector_learns_from_a_folder_of_reviews(changen, train_detector, review, tmp_path):
    train_detector(labelled_folder(tmp_path / "source"), "start")
    command = ("train-detector", "--data", tmp_path, "--steps", 2, "--size", 64, "--out", "tuned")
    assert "--init" in changen(*command, code=2).err
    assert "recipe 'review'" in changen(*command, "--init", "start").err
    assert read_config(tmp_path / "tuned") == read_config(tmp_path / "start")
    weights = [
        (tmp_path / name / "detector.safetensors").read_bytes() for name in ("start", "tuned")
    ]
    assert weights[0] != weights[1]
    (tmp_path / "2019.tif").unlink()
    assert "which are not there" in changen(*command, "--init", "start", code=2).err
