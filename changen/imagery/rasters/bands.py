"""Which of a raster's bands are red, green and blue, and how their values become 8 bits."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from changen.common.errors import ChangenError, UnreadableScene
from changen.common.files.typed_text import plain_name
from changen.common.settings import FIRST_BANDS
from changen.imagery.rasters.raster import Raster

RGB = ("red", "green", "blue")
MOST_UNNAMED = 4  # red, green, blue and near-infrared
NUMBERED = re.compile(r"(?:^|_)(sr_)?b(0?)(\d{1,2}a?)(?![a-z\d])")
LANDSAT_4_TO_7 = {"1", "2", "3", "4", "5", "7"}
STRETCH_PERCENTILES = (1, 99)
WIDEST_STEP = 257  # 8 bits spread over 16
CONVERSION_RULE = (
    "0-255 is kept; 0-1 is multiplied by 255; multiples of one step are divided by it; anything "
    "else is stretched from its 1st to its 99th percentile, for each scene and band"
)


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
    colours = raster.count - len(raster.bands(["alpha"]))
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
    stacks = [raster for raster in dates if raster.count > len(RGB) + len(raster.bands(["alpha"]))]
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


@dataclass(frozen=True)
class Conversion:
    """Maps `low` to 0 and `high` to 255, for each band."""

    description: str
    low: tuple[float, ...] = (0.0,)
    high: tuple[float, ...] = (255.0,)

    @property
    def is_stretch(self) -> bool:
        return self.description.startswith("stretched")

    def apply(self, bands: NDArray[Any]) -> NDArray[np.uint8]:
        if bands.dtype == np.uint8:
            return bands
        low, high = (np.reshape(ends, (-1, 1, 1)) for ends in (self.low, self.high))
        scaled = (np.nan_to_num(bands.astype(np.float32)) - low) * (255 / (high - low))
        return np.rint(scaled.clip(0, 255)).astype(np.uint8)


def choose_conversion(values: NDArray[Any]) -> Conversion:
    """From a scene's valid pixels, (bands, count). The data type's range says little."""
    lowest, highest = float(values.min()), float(values.max())
    whole = bool(np.all(values == np.rint(values)))
    if lowest >= 0:
        if values.dtype.kind == "f" and highest <= 1:
            return Conversion("times 255", high=(1.0,))
        # Fractions with few values past 1 are reflectances, not a dark 0-255 image.
        if highest <= 255 and (whole or highest > 16):
            return Conversion("none")
        step = int(np.gcd.reduce(values.astype(np.int64), axis=None)) if whole else 1
        if 1 < step <= WIDEST_STEP and highest <= 255 * step:
            return Conversion(f"divided by {step}", high=(255.0 * step,))
    return _stretch(*_ends(values))


def _ends(values: NDArray[Any]) -> NDArray[np.float64]:
    return np.percentile(values.astype(np.float64), STRETCH_PERCENTILES, axis=1)


def _stretch(low: Any, high: Any) -> Conversion:
    low, high = low - (high == low), high + (high == low)  # a flat band becomes mid-grey
    ranges = ", ".join(f"{a:.6g} to {b:.6g}" for a, b in zip(low, high, strict=True))
    return Conversion(f"stretched from {ranges}", tuple(low), tuple(high))


def convert_alike(before: NDArray[Any], after: NDArray[Any]) -> tuple[Conversion, Conversion]:
    """From the two dates' values at the same places, each (bands, count).

    Only ground that looks the same on both counts, so that a cloud or a flood in one date cannot
    shift its stretch. Each date still has its own, which evens out gain and offset.
    """
    steady = _steady(before.mean(0), after.mean(0))
    values = before[:, steady], after[:, steady]
    first, second = map(choose_conversion, values)
    if first.is_stretch and not second.is_stretch:
        first = _matched(values[0], second.apply(values[1][:, None])[:, 0])
    elif second.is_stretch and not first.is_stretch:
        second = _matched(values[1], first.apply(values[0][:, None])[:, 0])
    return first, second


def _steady(before: NDArray[Any], after: NDArray[Any]) -> NDArray[np.bool_]:
    """Where the brightness of one date follows the other's."""
    dates = np.stack([before, after]).astype(np.float64)
    # Clouds are bright, so the darker ground gives the first scale.
    dark, middle = np.percentile(dates, (5, 30), axis=1, keepdims=True)
    apart = np.abs(np.subtract(*(dates - dark) / (middle - dark).clip(1e-12)))
    steady = apart <= np.percentile(apart, 40)
    for _ in range(6):
        kept = dates[:, steady]
        scores = (dates - kept.mean(1, keepdims=True)) / kept.std(1, keepdims=True).clip(1e-12)
        apart = np.abs(scores[0] - scores[1])
        steady = apart <= max(0.05, 4.5 * np.median(apart[steady]))
    return steady


def _matched(values: NDArray[Any], converted: NDArray[np.uint8]) -> Conversion:
    """The stretch that gives `values` the range which the other date has in 8 bits."""
    (low, high), (target_low, target_high) = _ends(values), _ends(converted)
    if len(converted) != len(values):  # one date is grey
        target_low, target_high = target_low.mean(), target_high.mean()
    gain = (high - low) / np.maximum(target_high - target_low, 1)
    return _stretch(low - gain * target_low, low + gain * (255 - target_low))
