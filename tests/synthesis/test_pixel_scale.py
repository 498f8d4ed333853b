import logging

import pytest
import rasterio
from builders import save_tiff, scene

from changen import ChangenError
from changen.synthesis.planning import make_plan
from changen.synthesis.settings import SynthSettings


@pytest.fixture
def said_of(tmp_path, caplog):
    """What planning says of a source whose pixels have this size."""

    def plan(metres, **flags):
        grid = {"crs": "EPSG:32633", "transform": rasterio.Affine(metres, 0, 5e5, 0, -metres, 5e6)}
        for folder, pixels in zip(("images", "masks"), scene(), strict=True):
            save_tiff(tmp_path / "s" / folder / "a.tif", pixels, **grid)
        with caplog.at_level(logging.INFO, "changen"):
            make_plan(SynthSettings(source=tmp_path / "s", n=1, out=tmp_path / "out", **flags))
        return caplog.text

    return plan


@pytest.mark.parametrize(
    ("metres", "flags"),
    [
        (10, {}),
        (10, {"gsd": 0.5}),
        (10, {"segmenter": "regions"}),
        (0.5, {"gsd": 10}),
        (1, {"rescale": 0.1}),
    ],
    ids=str,
)
def test_a_bundled_model_is_not_picked_for_pixels_far_coarser_than_its_own(said_of, metres, flags):
    with pytest.raises(ChangenError, match=r"up to 10 m, .* learned 0.3 to 0.6 m"):
        said_of(metres, **flags)


@pytest.mark.parametrize(
    ("metres", "flags", "warning"),
    [
        (0.5, {}, None),
        (10, {"method": "inpaint"}, None),
        (0.05, {"gsd": 0.3}, None),
        (10, {"model": "buildings"}, "too large for the scene"),
        (2, {}, "too large for the scene"),
        (0.05, {}, "--gsd 0.3 resizes"),
    ],
    ids=str,
)
def test_unfamiliar_pixels_are_pointed_out(said_of, metres, flags, warning):
    said = said_of(metres, **flags)
    assert warning in said if warning else "WARNING" not in said


def test_a_run_says_how_it_rescales(said_of):
    assert "shrunk" not in said_of(0.4, zoom_out=1)
    said = said_of(0.2, rescale=0.5)
    assert "resized by 0.5 (--rescale), and then each tile is shrunk by 1 to 2.5 times" in said
    assert "covers 0.4 to 1 m" in said
