import json

import pytest
from browser import needs_browser, open_page
from gis import geotiff, on_map, vector, write
from towns import AFTER, BEFORE, FIELD, KEPT, RAZED, WATER, Cover, painted, two_files

pytestmark = pytest.mark.usefixtures("use")

MARKUP = "<img src=x onerror=alert(1)>&amp;{{7*7}}"
WEST, EAST, ELSEWHERE = (0, 0, 136, 192), (136, 0, 376, 192), (900, 0, 950, 50)


@pytest.fixture
def report(changen, tmp_path):
    zones = [on_map(box, 0, "EPSG:3857") for box in (WEST, EAST, ELSEWHERE)]
    vector(
        tmp_path / "zones.gpkg", zones, "EPSG:3857", code=["a", "b", "c"], Name=[MARKUP, "East", ""]
    )
    vector(tmp_path / "old.gpkg", [on_map(KEPT), on_map(RAZED)])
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
    assert [one["area"] for one in report["largest"]] == [270, 225, 225, 56]


@needs_browser
def test_the_page_shows_the_figures_slides_fits_a_phone_and_prints(report, tmp_path):
    with open_page(tmp_path / "r.html", 360) as page:
        assert page.inner_text("h1") == "Change from <b>2019.tif to 2024.tif"
        assert page.inner_text("#kinds").split()[:4] == ["Built", "2", "326", "m²"]
        assert page.inner_text("#zones tbody tr").split("\t")[:4] == [MARKUP, "100%", "2", "0.024"]
        assert "From background\t–\t0.033" in page.inner_text("#transitions")  # noqa: RUF001
        assert page.locator(".chip").count() == 4
        assert page.evaluate("[...document.images].every(one => one.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        later = page.locator(".later")
        page.locator("#slider").fill("80")
        assert "80%" in later.evaluate("one => getComputedStyle(one).clipPath")
        page.get_by_label("Changes", exact=True).uncheck()
        assert page.locator("#dates .layer-1").is_hidden()
        page.emulate_media(media="print")
        assert later.evaluate("one => getComputedStyle(one).clipPath") == "none"
        assert page.locator("#on-paper img").is_visible()
        assert page.locator("#slider").is_hidden()


def test_land_cover_no_change_and_the_users_own_page(changen, use, tmp_path):
    use(Cover)
    first, second = two_files(tmp_path, after=painted(AFTER, WATER, FIELD))
    changen("detect", first, second, "--report", "r.html")
    assert "Land to water, 225 m²" in (tmp_path / "r.html").read_text("utf-8")
    zones = vector(tmp_path / "zones.gpkg", [on_map(WEST)])
    changen("detect", first, first, "--report", "r.html", "--zones", zones)
    assert "No change was found" in (tmp_path / "r.html").read_text("utf-8")
    mine = write(tmp_path / "index.html", "<p>Mine")
    assert "cannot tell" in changen("detect", first, first, "--report", mine, code=2).err
    assert mine.read_text() == "<p>Mine"
