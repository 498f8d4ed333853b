"""From a sensor's values to 8 bits, for one scene or for two dates alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

STRETCH_PERCENTILES = (1, 99)
WIDEST_STEP = 257  # 8 bits spread over 16
CONVERSION_RULE = (
    "0-255 is kept; 0-1 is multiplied by 255; multiples of one step are divided by it; anything "
    "else is stretched from its 1st to its 99th percentile, for each scene and band"
)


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
