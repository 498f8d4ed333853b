"""Which of a raster's bands are red, green and blue."""

import re
from collections.abc import Sequence

from rasterio.enums import ColorInterp

from changen.common.errors import ChangenError, UnreadableScene
from changen.common.files.typed_text import plain_name
from changen.common.settings import FIRST_BANDS
from changen.imagery.rasters.raster import Raster

RGB = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
MOST_UNNAMED = 4  # red, green, blue and near-infrared
NUMBERED = re.compile(r"(?:^|_)(sr_)?b(0?)(\d{1,2}a?)(?![a-z\d])")
LANDSAT_4_TO_7 = {"1", "2", "3", "4", "5", "7"}


def colour_bands(raster: Raster, wanted: Sequence[str] | None = None) -> list[int]:
    """Three indices from 0, or one for grey. `wanted` holds numbers from 1, or names.

    A stack of unnamed bands is refused, unless `wanted` is `FIRST_BANDS`.
    """
    names = [plain_name(name or "") for name in raster.band_names]
    if wanted and tuple(wanted) != FIRST_BANDS:
        return [_given(raster, names, band) for band in wanted]
    found = _by_colour_word(names) or _by_sensor_number(names) or raster.bands(RGB)
    if len(found) == len(RGB):
        return found
    colours = raster.count - len(raster.bands([ColorInterp.alpha]))
    if not wanted and (colours > MOST_UNNAMED or not raster.is_ordered):
        listed = f" ({', '.join(names)})" if any(names) else ""
        raise ChangenError(
            f"{raster.name} has {raster.count} bands{listed}, and does not say which are red, "
            "green and blue. Name them in that order, counting from 1: --bands 4,3,2 for a whole "
            "Sentinel-2 or Landsat 8 stack, or --bands 5,3,2 for WorldView's eight."
        )
    return [0, 1, 2] if raster.count >= len(RGB) else [0]


def bands_of_dates(dates: Sequence[Raster], wanted: Sequence[str] | None) -> list[list[int]]:
    """A date that is plain RGB keeps its colours if `wanted` fits only the other's stack."""
    stacks = [
        raster
        for raster in dates
        if raster.count > len(RGB) + len(raster.bands([ColorInterp.alpha]))
    ]
    found = []
    for raster in dates:
        try:
            found.append(colour_bands(raster, wanted))
        except UnreadableScene:
            if raster in stacks or not stacks:
                raise
            found.append(colour_bands(raster))
    return found


def describe_bands(raster: Raster, bands: Sequence[int]) -> str:
    numbers = ", ".join(str(band + 1) for band in bands)
    return f"{numbers} of {raster.count} as {'grey' if len(bands) == 1 else 'red, green and blue'}"


def _given(raster: Raster, names: list[str], band: str) -> int:
    if band.isdecimal() and 1 <= int(band) <= raster.count:
        return int(band) - 1
    if plain_name(band) in names:
        return names.index(plain_name(band))
    known = f", named {', '.join(names)}" if any(names) else ""
    raise UnreadableScene(
        f"{raster.name} has no band '{band}' for --bands. It has bands 1 to {raster.count}{known}."
    )


def _by_colour_word(names: list[str]) -> list[int]:
    words = [set(re.split(r"[^a-z]+", name)) - {""} for name in names]
    found = []
    for colour in ("red", "green", "blue"):
        fitting = [
            number
            for number, own in enumerate(words)
            if (colour in own or (own - {"band"} == {colour[0]} and names[number][-1].isalpha()))
            and not own & {"edge", "coastal", "near", "infra", "deep", "ultra", "i"}
        ]
        found += fitting[:1]
    return found if len(found) == len(RGB) else []


def _by_sensor_number(names: list[str]) -> list[int]:
    """Sentinel-2 and Landsat 8 have red, green and blue as B4, B3 and B2."""
    found = [NUMBERED.search(name) for name in names]
    numbers = [one[3] if one else "" for one in found]
    counted = numbers == [str(number + 1) for number in range(len(names))]
    if counted and len(names) < 11 and not any(one and (one[1] or one[2]) for one in found):
        return []  # B1, B2, B3 and so on is what any sensor's bands may be called
    older = {number for name, number in zip(names, numbers, strict=True) if name != "st_b6"}
    wanted = "321" if older - {""} == LANDSAT_4_TO_7 else "432"
    return [numbers.index(number) for number in wanted] if set(wanted) <= set(numbers) else []
