import numpy as np
import pytest
import shapely
from towns import Roofs, rows_of

import changen
from changen.detectors.detector import Prediction
from changen.mapping.polygons import evidence

UNKNOWN, GRASS, TREE, ROAD, WATER, BUILDING = range(6)
SHAPE = (120, 200)


class Told(Roofs):
    """The red of each date is its class, and the green of the later one marks the change."""

    classes = ("unknown", "rangeland", "tree", "road", "water", "building")

    def predict(self, before, after):
        change = after[..., 1] > 50
        classes = np.stack([before[..., 0], after[..., 0]]) - 10
        return Prediction(change.view(np.uint8), classes, np.float32(0.1 + 0.8 * change))


@pytest.fixture
def changes(use):
    use(Told)

    def changes(before, after, changed, **options):
        images = np.full((2, *SHAPE, 3), 10, np.uint8)
        for image, classes in zip(images, (before, after), strict=True):
            image[..., 0] += np.uint8(classes)
        images[1, ..., 1][changed] = 100
        found = changen.detect(*images, out="c.gpkg", register="off", **options)
        rows = rows_of("c.gpkg")
        assert shapely.union_all([row["shape"] for row in rows]).area == found.change.sum()
        assert sum(row["pixels"] for row in rows) == found.change.sum()
        return sorted((row["kind"], row["from"], row["to"]) for row in rows)

    return changes


def flickering(*classes):
    return np.random.default_rng(0).choice(classes, (24, 40)).repeat(5, 0).repeat(5, 1)


def test_a_house_is_one_change_whatever_lay_there_and_lies_around_it(changes):
    after = flickering(GRASS, ROAD, UNKNOWN)
    after[20:50, 20:50] = BUILDING
    before = flickering(GRASS, GRASS, GRASS, GRASS, TREE)
    assert changes(before, after, np.s_[16:54, 16:54]) == [("built", "rangeland", "building")]
    assert changes(after, before, np.s_[16:54, 16:54]) == [("demolished", "building", "rangeland")]


@pytest.mark.parametrize("pixels_at_once", [2**21, 4000])
def test_an_estate_is_its_houses_and_its_ground(changes, monkeypatch, pixels_at_once):
    monkeypatch.setattr(evidence, "PIXELS_AT_ONCE", pixels_at_once)
    after = np.full(SHAPE, ROAD)
    for left in (20, 85, 150):
        after[20:45, left : left + 30] = BUILDING
    assert changes(TREE, after, np.s_[10:100, 10:190]) == [
        *[("built", "tree", "building")] * 3,
        ("changed", "tree", "road"),
    ]


def test_broad_parts_are_apart_unless_they_are_much_alike(changes):
    after = np.full(SHAPE, WATER)
    after[:, 100:], after[:, 160:] = GRASS, TREE
    assert changes(ROAD, after, np.s_[10:100]) == [
        ("changed", "road", "rangeland"),
        ("changed", "road", "water"),
    ]


def test_ground_without_a_leading_class_is_unknown_in_files_and_in_the_report(changes, tmp_path):
    before = flickering(GRASS, WATER, ROAD)
    assert changes(before, UNKNOWN, np.s_[10:100], report="r.html") == [
        ("changed", "unknown", "unknown")
    ]
    assert "unknown to unknown" in (tmp_path / "r.html").read_text().lower()


def test_a_roof_that_is_half_seen_before_is_not_called_built(changes):
    after = np.where(flickering(0, 1, 2, 3, 4) < 3, BUILDING, ROAD)
    before = np.array([BUILDING, GRASS, ROAD])[np.arange(SHAPE[1]) % 3]
    assert changes(before, after, np.s_[10:100], outlines="pixels") == [
        ("changed", "unknown", "building")
    ]
