"""What `detect` makes of real dates that lie apart, or that have clouds.

python benchmarks/dates.py DATA [--only PART]     (DATA holds the sets named below)
"""

import argparse
import logging
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

from changen.detectors.networks.trained import TrainedDetector, find_detector
from changen.detectors.windows import WindowMapper
from changen.imagery.dates.bright_clouds import clouds_of
from changen.imagery.dates.registration import register_pair
from changen.imagery.dates.two_dates import TwoDates

PAIRS, MOST_SHIFT, TOLERANCE = 100, 24, 2
SETS = ("naip-revisits", "levir-cd-tuning/val", "whu-cd/val", "clcd/val", "cdd/val")


def shifted(data: Path) -> Counter[str]:
    """Against the offset of the unshifted pair. Each earlier date also meets another place."""
    folder = data / SETS[0]
    paths, generator = sorted((folder / "A").iterdir())[::3][:PAIRS], np.random.default_rng(0)
    counts: Counter[str] = Counter()
    for number, path in enumerate(paths):
        before, after = (cv2.imread(str(folder / date / path.name)) for date in "AB")
        side, shift = (
            len(before) - 2 * MOST_SHIFT,
            generator.integers(-MOST_SHIFT, MOST_SHIFT + 1, 2),
        )
        earlier = before[MOST_SHIFT:, MOST_SHIFT:][:side, :side]
        laters = [after[y:, x:] for x, y in ((MOST_SHIFT, MOST_SHIFT), MOST_SHIFT - shift)]
        own, found, false = (
            TwoDates(earlier, later[:side, :side]).register()
            for later in (*laters, cv2.imread(str(paths[number - 7])))
        )
        if own and found:
            error = np.linalg.norm(np.subtract(found, own) - shift)
            counts["found" if error <= TOLERANCE else "wrong in silence"] += 1
        else:
            counts["not told, with a warning"] += 1
        counts["unrelated places matched"] += bool(false)
    return counts


def rgb(path: Path) -> np.ndarray:
    return cv2.imread(str(path), cv2.IMREAD_COLOR_RGB)


def pairs(data: Path, name: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for path in sorted((data / name / "A").iterdir()):
        yield rgb(path), rgb(data / name / "B" / path.name)


def marked(mapper: WindowMapper, dates: TwoDates) -> np.ndarray:
    change = np.zeros((dates.height, dates.width), np.uint8)
    for piece in mapper(dates):
        change[piece.frame.kept.slices] = piece.prediction.change
    return change


def buildings() -> WindowMapper:
    return WindowMapper(TrainedDetector(find_detector("buildings")), None, None)


def registered(before: np.ndarray, after: np.ndarray) -> TwoDates | None:
    """`None` unless the later date is moved."""
    dates = TwoDates(before, after)
    dates.register()
    offsets = dates.offsets_at(dates.grid.whole)
    return dates if offsets and offsets.are_corrected else None


def false_alarms(data: Path) -> Counter[str]:
    """Marked pixels in the revisits that registering moves, of which few are real change."""
    counts, mapper = Counter[str](), buildings()
    for before, after in pairs(data, SETS[0]):
        if dates := registered(before, after):
            off, on = (marked(mapper, one) for one in (TwoDates(before, after), dates))
            seen = np.maximum(off, on) <= 1
            counts.update(pairs=1, off=int(off[seen].sum()), auto=int(on[seen].sum()))
    return counts


def verdicts(data: Path) -> Counter[str]:
    """Of pairs that are meant to be aligned, and that show no cloud."""
    counts: Counter[str] = Counter()
    for name in SETS:
        for before, after in pairs(data, name):
            counts[f"{name}: {register_pair(before, after).verdict.value}"] += 1
            both, none = ((before, after), (after, before)), np.zeros(before.shape[:2], bool)
            counts[f"{name}: cloudy"] += any(clouds_of(*one, none).any() for one in both)
    return counts


def drawn_clouds(data: Path) -> Counter[str]:
    """Revisits in which a building is marked under a cloud of any size, thickness and softness."""
    counts, mapper, generator = Counter[str](), buildings(), np.random.default_rng(0)
    for _, (before, after) in zip(range(PAIRS // 2), pairs(data, SETS[0]), strict=False):
        cover = np.zeros(before.shape[:2], np.float32)
        for x, y, radius in generator.integers((90, 90, 12), (166, 166, 40), (3, 3)).tolist():
            cv2.circle(cover, (x, y), radius, 1, -1)
        cover = cv2.GaussianBlur(cover, (0, 0), generator.uniform(2, 10))[..., None]
        cover *= generator.uniform(0.8, 1)
        dates = TwoDates(before, (after * (1 - cover) + 245 * cover).astype(np.uint8))
        for name in ("as they are", "told by their look"):
            counts[name] += bool((marked(mapper, dates)[cover[..., 0] > 0.2] == 1).sum() > 40)
            dates.hide_clouds([None, None])
    return counts


PARTS = {part.__name__: part for part in (shifted, false_alarms, verdicts, drawn_clouds)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in options.only:
        print(f"{name}:", dict(PARTS[name](options.data)), flush=True)


if __name__ == "__main__":
    main()
