import json

import numpy as np
import pytest
import shapely
from browser import figures_by_row, needs_browser
from gis import geotiff, on_map, vector, write
from reviews import page_data, save_review
from towns import (
    AFTER,
    BEFORE,
    FIELD,
    KEPT,
    RAZED,
    ROOF,
    WATER,
    Cover,
    Roofs,
    ground,
    painted,
    rows_of,
    two_files,
)

from changen.detectors.detector import Prediction
from changen.mapping.polygons.footprints import STATUS_COLOURS
from changen.mapping.polygons.kinds import KIND_COLOURS, kinds_of
from changen.mapping.report import page as report_page
from changen.mapping.report.page import by_need

pytestmark = pytest.mark.usefixtures("use")

MARKUP = "</script><img src=x onerror=alert(1)>&amp;{{7*7}}"
WEST, EAST, ELSEWHERE = (0, 0, 136, 192), (136, 0, 376, 192), (900, 0, 950, 50)
DRAWN = "new Promise(done => setTimeout(() => requestAnimationFrame(() => setTimeout(done)), 50))"


@pytest.fixture
def report(changen, tmp_path):
    zones = [on_map(box, 0, "EPSG:3857") for box in (WEST, EAST, ELSEWHERE)]
    vector(
        tmp_path / "zones.gpkg", zones, "EPSG:3857", code=["a", "b", "c"], Name=[MARKUP, "East", ""]
    )
    vector(tmp_path / "old.gpkg", [on_map(box) for box in (KEPT, RAZED, FIELD, ELSEWHERE)])
    files = geotiff(tmp_path / "<b>2019.tif", BEFORE), two_files(tmp_path)[1]
    flags = ("--zones", "zones.gpkg", "--footprints", "old.gpkg", "--report", "r.html", "--json")
    return json.loads(changen("detect", *files, *flags).out)


def test_zones_share_out_areas_and_count_each_change_once(report):
    west, east = report["zones"]
    assert (west["name"], east["name"], report["zones_elsewhere"]) == (MARKUP, "East", 1)
    assert (west["seen_share"], east["seen_share"]) == pytest.approx((1, 0.5), abs=0.01)
    assert west["kinds"]["built"] == {"count": 2, "area": pytest.approx(180 + 56, abs=0.1)}
    assert east["kinds"]["built"] == {"count": 0, "area": pytest.approx(90, abs=0.1)}
    assert (west["footprints"]["gone"], east["footprints"]["unmapped"]) == (1, 2)
    assert report["zones_outside"]["footprints"]["unseen"] == 1
    assert [one["area"] for one in report["largest"]] == [270, 225, 225, 56]


def test_wards_that_overlap_and_leave_gaps_add_up_under_their_own_names(changen, tmp_path):
    wards = [on_map(box) for box in ((0, 0, 100, 60), (50, 0, 160, 60), (0, 60, 120, 192))]
    fields = {
        "GID_3": ["I.1.1", "I.1.2", "I.2.1"],
        "NAME_1": ["State"] * 3,
        "NAME_2": ["North", "North", "South"],
        "VARNAME_3": ["a", "b", "c"],
        "NAME_3": ["Ash", "Beech", "Cedar"],
    }
    zones = vector(tmp_path / "gadm.gpkg", wards, **fields)
    said = changen("detect", *two_files(tmp_path), "--zones", zones, "--out", "c.tif").out
    assert [line.split() for line in said.splitlines()[3:]] == [
        row.split()
        for row in (
            "Ash 100% 1 56 1 225 0 0",
            "Beech 100% 0 16 1 225 0 0",
            "Cedar 100% 0 60 0 0 0 0",
            "Outside all zones 1 210 0 0 1 225",
            "Counted again where zones overlap 0 -16 -1 -225 0 0",
            "Total 2 326 1 225 1 225",
        )
    ]
    assert "Zone (NAME_3)" in said


def test_footprints_and_grey_land_cover_have_colours_of_their_own():
    assert not set(STATUS_COLOURS.values()) & set(KIND_COLOURS.values())
    colours = kinds_of(("land", "developed", "road", "tree", "background")).colours.values()
    assert len(set(colours)) == 6  # with that of `unknown`
    assert min(map(np.ptp, colours)) >= 70


def test_the_budget_goes_to_the_least_sure_and_the_largest_and_last_to_the_reviewed():
    areas, confidences = np.array([50, 900, 60, 800, 70, 990]), [0.6, 0.9, 0.7, 0.9, 0.8, 0.5]
    assert by_need(areas, confidences, areas == 990) == [0, 1, 2, 3, 4, 5]


class Wide(Roofs):
    """It is less sure of darker roofs."""

    tile, overlap = 1024, 0

    def predict(self, before, after):
        classes = (np.stack([before[..., 0], after[..., 0]]) >= 180).view(np.uint8)
        change = classes[0] ^ classes[1]
        return Prediction(change, classes, change * after[..., 0] / np.float32(256))


SHED = (4400, 300, 4412, 310)


@pytest.fixture
def wide(changen, use, tmp_path):
    """6,000 px, with a row of halls and one shed, whose roof has stripes of a pixel's width."""
    use(Wide)
    before = ground(600, 6000)
    halls = [(x, 40, x + 40 + x // 200, 80) for x in range(100, 5800, 200)]
    after = painted(painted(before, ROOF, *halls), (185, 60, 60), SHED)
    after[300:310, 4400:4412:2] = 185, 255, 255
    files = two_files(tmp_path, before, after)
    flags = ("--register", "off", "--out", "c.gpkg", "--report", "r.html")
    return lambda *more: changen("detect", *files, *flags, *more)


def test_a_page_keeps_its_budget_and_a_review_frees_room(wide, monkeypatch, tmp_path):
    monkeypatch.setattr(report_page, "BUDGET", 720_000)
    page = tmp_path / "r.html"
    wide()
    tiles, shed = page_data(page, "tiles"), page_data(page)["changes"]["id"][:2]
    assert 690_000 < page.stat().st_size <= 720_000
    assert {"34,2", "44,0"} <= tiles.keys()  # the shed, and the largest hall
    assert "17,0" not in tiles  # a hall that is neither
    wide("--review", save_review(page, dict.fromkeys(shed, "accepted")))
    assert "34,2" not in page_data(page, "tiles")


def on_screen(page, x, y):
    return page.evaluate(
        """([x, y]) => {
            const {left, top} = map.canvas.getBoundingClientRect(), {seen} = map;
            return [left + (x - seen.left) * seen.scale, top + (y - seen.top) * seen.scale];
        }""",
        [x, y],
    )


@needs_browser
def test_a_small_change_in_a_large_scene_is_found_enlarged_and_tied_to_its_feature(
    open_page, wide, tmp_path
):
    wide()
    [feature] = [row for row in rows_of(tmp_path / "c.gpkg") if row["area"] == 30]
    assert feature["shape"].equals(on_map(SHED))
    with open_page(tmp_path / "r.html", 1280) as page:
        page.get_by_role("button", name="Area, m²").click()
        page.locator("#list tbody tr").first.click()
        assert page.inner_text("#close-area") == "680 m²"
        page.locator("#map").press("0")
        page.evaluate(DRAWN)
        page.mouse.move(*on_screen(page, 4406, 305))
        page.mouse.wheel(0, -900)
        page.wait_for_function("() => map.camera.span < 600")
        page.evaluate(DRAWN)
        page.mouse.click(*on_screen(page, 4406, 305))
        facts = [page.inner_text(f"#close-{name}") for name in ("id", "kind", "area", "confidence")]
        assert facts == [f"Change {feature['id']}", "Built", "30 m²", "0.72"]
        latitude, longitude = map(float, page.inner_text("#close-place").split(","))
        assert on_map(SHED, 0, "EPSG:4326").contains(shapely.Point(longitude, latitude))
        page.keyboard.press("h")
        page.evaluate(DRAWN)
        stripes = {
            date: page.locator(f"#{date}").evaluate(
                """one => [-3, -2, -1, 0, 1, 2].map(at => one.getContext("2d").getImageData(
                    one.width * (0.5 + (at + 0.5) / closeUp.span), one.height / 2, 1, 1).data[1])"""
            )
            for date in ("before", "after")
        }
        assert (
            np.abs(np.diff(stripes["after"])).min() > 50 > np.abs(np.diff(stripes["before"])).max()
        )
        middle = page.evaluate("map.camera.x")
        page.locator("#map").press("ArrowRight")
        assert page.evaluate("map.camera.x") > middle
        page.get_by_label("Confidence up to").fill("0.8")
        assert page.locator("#list tbody button").all_inner_texts() == [str(feature["id"])]


@needs_browser
def test_a_review_goes_from_the_page_to_a_corrected_geopackage(open_page, changen, tmp_path):
    command = ("detect", *two_files(tmp_path), "--out", "c.gpkg", "--report", "r.html", "--json")
    changen(*command)
    found = {row["id"]: row for row in rows_of(tmp_path / "c.gpkg")}

    def save(page):
        with page.expect_download() as download:
            page.click("#save")
        download.value.save_as(path := tmp_path / download.value.suggested_filename)
        return path

    with open_page(tmp_path / "r.html", 1280) as page:
        page.keyboard.press("r")
        page.keyboard.press("a")
        page.reload()
        assert page.inner_text("#progress") == "1 accepted, 1 rejected. Not yet saved as a file."
        assert page.inner_text("#close-id") == "Change 3"
        review = save(page)
        page.evaluate("localStorage.clear()")
        page.reload()
        for file, said in ((tmp_path / "c.gpkg", "not a review"), (review, "Verdicts read: 2")):
            page.set_input_files("#review-file", file)
            page.get_by_text(said).wait_for()
        assert page.inner_text("#progress") == "1 accepted, 1 rejected."
        figures = json.loads(changen(*command, "--review", review).out)
        assert figures["review"] == {"accepted": 1, "rejected": 1, "unreviewed": 2, "unmatched": 0}
        assert rows_of(tmp_path / "c.gpkg") == [
            found[id] | {"review": "accepted" if id == 2 else None} for id in (2, 3, 4)
        ]
        # The corrected page goes on from those verdicts, in any browser.
        page.evaluate("localStorage.clear()")
        page.reload()
        assert page.locator("#pending").is_hidden()
        page.keyboard.press("r")
        saved = json.loads(save(page).read_text())["verdicts"]
        assert {one["id"]: one["verdict"][0] for one in saved} == {1: "r", 2: "a", 3: "r"}


@needs_browser
def test_a_phone_shows_each_figure_by_its_name_and_pinches_and_paper_has_both_dates(
    open_page, report, tmp_path
):
    with open_page(tmp_path / "r.html", 390) as page:
        assert page.inner_text("h1") == "Change from <b>2019.tif to 2024.tif"
        assert page.inner_text("#kinds").split()[:4] == ["Built", "2", "326", "m²"]
        assert "No building found\n1\nNot in the images\n1" in page.inner_text("#footprints")
        assert not page.locator("#transitions").count()
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        assert page.locator(".rows").evaluate("one => one.scrollWidth <= one.clientWidth")
        rows, headings = figures_by_row(page, "#zones"), page.locator("#zones thead th")
        assert list(rows) == [MARKUP, "East", "Outside all zones", "Total"]
        assert list(rows["East"]) == headings.all_text_contents()[1:]
        assert [row["Built, m²"] for row in rows.values()] == ["236", "90", "0", "326"]

        page.locator("#map").scroll_into_view_if_needed()
        (x, y), touch = on_screen(page, 128, 96), page.context.new_cdp_session(page)
        for kind, reach in (("Start", 20), ("Move", 40), ("Move", 80), ("End", 0)):
            points = [{"x": x + side * reach, "y": y, "id": side + 1} for side in (-1, 1) if reach]
            touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
        page.evaluate(DRAWN)
        assert page.evaluate("[map.camera.span, map.split]") == pytest.approx([64, 0.5], rel=0.05)
        page.touchscreen.tap(*on_screen(page, 120, 90))
        assert page.inner_text("#close-area") == "270 m²"
        page.locator("#handle").press("ArrowRight")
        assert page.evaluate("map.split") == pytest.approx(0.55)

        page.emulate_media(media="print")
        page.evaluate(DRAWN)
        middle = "all => all.map(one => one.getContext('2d').getImageData(487, 356, 1, 1).data[0])"
        before, after = page.locator("#paper-maps canvas:visible").evaluate_all(middle)
        assert after > 170 > before  # the new house
        assert page.locator("#paper-changes figure:visible").count() == 4
        assert page.locator("#list").is_hidden()


@needs_browser
def test_land_cover_is_measured_and_each_cell_is_on_the_map(open_page, changen, use, tmp_path):
    use(Cover)
    files = two_files(tmp_path, after=painted(AFTER, WATER, FIELD))
    said = changen("detect", *files, "--report", "r.html").out
    assert "Became built-up: 0.033 ha" in said
    with open_page(tmp_path / "r.html", 390) as page:
        assert page.inner_text("#kinds").startswith("Became built-up\n0.033 ha")
        assert "m²" not in page.inner_text("body")
        row = {"To Building": "0.033", "To Water": "0.022", "Total": "0.055"}
        assert figures_by_row(page, "#transitions")["From Land"] == row
        page.locator("#transitions [data-label='To Water'] button").first.click()
        assert page.inner_text("#close-kind") == "Land to water"
        assert page.locator("#list tbody tr").count() == 1


def test_no_change_and_the_users_own_page(changen, tmp_path):
    first, _ = two_files(tmp_path)
    zones = vector(tmp_path / "zones.gpkg", [on_map(WEST)])
    changen("detect", first, first, "--report", "r.html", "--zones", zones)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "No change was found" in page
    assert str(tmp_path) not in page
    mine = write(tmp_path / "index.html", "<p>Mine")
    assert "cannot tell" in changen("detect", first, first, "--report", mine, code=2).err
    assert mine.read_text() == "<p>Mine"
