"""What the judge's probabilities say of each sample's masks and objects, summed over a set."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import cv2
import numpy as np

from changen.common.regions import Instance, find_instances
from changen.common.tiles import BUILDING_CLASSES, Image, Mask, Region
from changen.events.another_sensor import in_the_cast_of
from changen.inspection.judge import Shares, cell_shares
from changen.shards.sample import Sample

LEAST_JUDGED = 64  # pixels; a smaller object is a few of the judge's cells
FAINTEST = 6.0  # the difference of dates in one cast, of 255, below which change does not show
MOST_DISPUTED, MOST_WRONG = 0.15, 0.3  # of a sample's ground, and of its judged change
# A class's usual score is the judge's median for its real objects. Below the least, the judge knows
# the class too little to mark a sample. An object is absent below a share of the usual score.
LEAST_USUAL, ABSENT_SHARE = 0.5, 0.4
GHOST_SHARE = 0.75  # of its earlier score, that a ghost keeps
SAME_PATTERN = 0.65  # a correlation; what is painted anew has about 0.1, and seldom 0.45
MOST_GAIN = 2.5  # by which another day strengthens or weakens a pattern
CLEAR_OUTLINE = 2.0  # the image's slope across an object's outline, over that along it
DISPUTED, GHOST, ABSENT, FAINT = "mask disputed", "ghost", "created but absent", "change too faint"


@dataclass(frozen=True, eq=False)
class Verdict:
    """On one sample, shown by the step between two dates in which most is wrong."""

    sample: Sample
    step: int
    faults: dict[str, Region]
    reasons: tuple[str, ...]  # why it is marked; none if it is not
    severity: float  # 1 at the limit for a mark


class Findings:
    """Counts and sums, so that its memory does not grow with the samples."""

    def __init__(
        self, classes: Sequence[str], has_contours: bool, usual: Mapping[int, float]
    ) -> None:
        self.classes, self.has_contours = classes, has_contours
        self._usual = {value: score for value, score in usual.items() if score >= LEAST_USUAL}
        self.counts: Counter[str] = Counter()
        self.objects: dict[int, Counter[str]] = defaultdict(Counter)  # by class
        self.sides: dict[str, Counter[int]] = defaultdict(Counter)  # of objects, by their fate
        self.differences: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(256, np.int64))
        self.days: Counter[int] = Counter()  # of steps, by how much their unchanged ground differs
        # For first and for later dates, and each class: the sums that a correlation needs.
        self._moments = np.zeros((2, 6, len(classes)))

    def add(self, sample: Sample, probabilities: list[Shares]) -> Verdict:
        for date, (mask, found) in enumerate(zip(sample.masks, probabilities, strict=True)):
            self._add_fit(min(date, 1), cell_shares(mask, len(found), found.shape[-1]), found)
        size = sample.masks[0].shape[::-1]
        full = [_enlarged(one, size) for one in probabilities]
        self.counts.update(
            samples=1, without_change=not any((c == 1).any() for c in sample.changes)
        )
        steps = [self._step(sample, step, *dates) for step, dates in enumerate(pairwise(full))]
        return max(steps, key=lambda verdict: verdict.severity)

    def fit(self, later: bool) -> list[float | None]:
        """For each class, the correlation between the judge's probabilities and the masks."""
        count, found, true, found_squared, true_squared, product = self._moments[int(later)]
        spreads = (count * found_squared - found**2) * (count * true_squared - true**2)
        return [
            float(shared / np.sqrt(spread)) if spread > 0 else None
            for shared, spread in zip(count * product - found * true, spreads, strict=True)
        ]

    def coverage(self, later: bool) -> list[float]:
        """The share of the labelled ground that each class has."""
        count, _, true, *_ = self._moments[int(later)]
        return (true / np.maximum(count, 1)).tolist()

    def _add_fit(self, row: int, shares: Shares, probabilities: Shares) -> None:
        labelled = shares.sum(0) > 0.99
        found, true = (one[:, labelled].astype(np.float64) for one in (probabilities, shares))
        terms = np.ones_like(true), found, true, found**2, true**2, found * true
        self._moments[row] += [term.sum(1) for term in terms]

    def _step(self, sample: Sample, step: int, earlier: Shares, later: Shares) -> Verdict:
        (before, after), change = sample.masks[step : step + 2], sample.changes[step]
        faults = {name: np.zeros(change.shape, bool) for name in (DISPUTED, GHOST, ABSENT, FAINT)}
        self._find_faint(sample.images[step : step + 2], change, faults[FAINT])
        if not self.has_contours:
            areas = np.bincount(np.ravel([before, after]))[: len(later)]
            for value in np.flatnonzero(areas).tolist():
                if self.classes[value] != BUILDING_CLASSES[0]:
                    self._judge_objects(value, before, after, earlier, later, faults)
            faults[ABSENT] &= ~_outlined(sample.images[step + 1], faults[ABSENT])
            if self.classes[0] == BUILDING_CLASSES[0]:
                _find_unpainted(sample.images[step : step + 2], before, after, change, faults)
            labelled = np.isin(before, list(self._usual))
            own = np.take_along_axis(earlier, np.where(labelled, before, 0)[None], 0)[0]
            faults[DISPUTED] = labelled & (own < 0.2 / len(earlier)) & (step == 0)
        changed = max(1, np.count_nonzero(change == 1))
        excess = {
            name: where.mean() / MOST_DISPUTED
            if name == DISPUTED
            else where.sum() / changed / MOST_WRONG
            for name, where in faults.items()
        }
        reasons = tuple(name for name, level in excess.items() if level > 1)
        return Verdict(sample, step, faults, reasons, float(sum(excess.values())))

    def _find_faint(self, images: list[Image], change: Mask, faint: Region) -> None:
        if (ground := (change == 0).view(np.uint8)).any():
            self.days[round(np.mean(cv2.mean(cv2.absdiff(*images), ground)[:3]))] += 1
            images = [images[0], in_the_cast_of(images[0], images[1], ground)]
        difference = cv2.absdiff(*images).mean(2)
        for name, value in (("unchanged", 0), ("changed", 1)):
            levels = np.rint(difference[change == value]).astype(np.uint8)
            self.differences[name] += np.bincount(levels, minlength=256)
        for one in find_instances(change, [1], LEAST_JUDGED):
            is_faint = bool(difference[one.box.slices][one.shape].mean() < FAINTEST)
            faint[one.box.slices] |= one.shape & is_faint
            self.counts.update(changed_areas=1, faint_areas=is_faint)
            if self.has_contours:
                self.sides["changed"][_side(one)] += 1

    def _judge_objects(
        self,
        value: int,
        before: Mask,
        after: Mask,
        earlier: Shares,
        later: Shares,
        faults: dict[str, Region],
    ) -> None:
        """A ghost or a loss counts only for an object that the judge finds on the earlier date.

        The counts take every verdict, as a set's figures allow for what the judge misses. A
        sample's faults take only those of which it is sure.
        """

        def shows(one: Instance, date: Shares) -> bool:
            return int(date[:, *one.box.slices][:, one.shape].mean(1).argmax()) == value

        was, now, counts = before == value, after == value, self.objects[value]
        for fate, where in (("created", now & ~was), ("removed", was & ~now), ("kept", was & now)):
            for one in find_instances(where.view(np.uint8), [1], LEAST_JUDGED):
                self.sides[fate][_side(one)] += 1
                if fate != "created":
                    is_found = shows(one, earlier)
                    counts.update(earlier=1, earlier_found=is_found)
                    if not is_found:
                        continue
                stands = shows(one, later)
                counts.update({fate: 1, f"{fate}_found": stands})
                if fate == "kept" or value not in self._usual or stands != (fate == "removed"):
                    continue
                first, last = (_score(one, date[value]) for date in (earlier, later))
                if (
                    last > GHOST_SHARE * first
                    if stands
                    else last < ABSENT_SHARE * self._usual[value]
                ):
                    faults[GHOST if stands else ABSENT][one.box.slices] |= one.shape


def usual_scores(real: Iterable[tuple[Mask, Shares]]) -> dict[int, float]:
    """By class, from real dates' masks and the judge's probabilities."""
    scores: dict[int, list[float]] = defaultdict(list)
    for mask, found in real:
        for value, plane in enumerate(_enlarged(found, mask.shape[::-1])):
            objects = find_instances(mask, [value], LEAST_JUDGED)
            scores[value] += [_score(one, plane) for one in objects]
    return {value: float(np.median(some)) for value, some in scores.items() if some}


def _outlined(image: Image, objects: Region) -> Region:
    """Those whose outline plainly shows. The judge misses looks that no real object has."""

    def slopes(planes: np.ndarray) -> np.ndarray:
        return np.stack(
            np.gradient(cv2.GaussianBlur(planes.astype(np.float32), (0, 0), 0.8), axis=(0, 1))
        )

    found, (down, right) = np.zeros_like(objects), slopes(image)
    for one in find_instances(objects.view(np.uint8), [1], LEAST_JUDGED):
        own = np.zeros_like(objects)
        own[one.box.slices] = one.shape
        y, x = slopes(own)[..., None]
        if np.abs(down * y + right * x).sum() > CLEAR_OUTLINE * np.abs(down * x - right * y).sum():
            found |= own
    return found


def _find_unpainted(
    images: list[Image], before: Mask, after: Mask, change: Mask, faults: dict[str, Region]
) -> None:
    """An object has not come or gone if its ground keeps its pattern, whatever the judge sees."""
    greys = (image.mean(2, dtype=np.float32) for image in images)
    first, second = (
        cv2.GaussianBlur(one, (0, 0), 1) - cv2.GaussianBlur(one, (0, 0), 4) for one in greys
    )
    moved = [np.roll(second, shift, (0, 1)) for shift in product((-1, 0, 1), repeat=2)]
    for fault, empty in ((ABSENT, before), (GHOST, after)):
        for one in find_instances(((change == 1) & (empty == 0)).view(np.uint8), [1], LEAST_JUDGED):
            values = np.stack([date[one.box.slices][one.shape] for date in (first, *moved)])
            values -= values.mean(1, keepdims=True)
            strengths = np.linalg.norm(values, axis=1) + 1e-3
            likeness = values[1:] @ values[0] / (strengths[1:] * strengths[0])
            # A small object on smooth ground may be alike by chance, but not in strength too.
            is_as_strong = np.abs(np.log(strengths[1:] / strengths[0])) < np.log(MOST_GAIN)
            if ((likeness > SAME_PATTERN) & is_as_strong).any():
                faults[fault][one.box.slices] |= one.shape


def _enlarged(probabilities: Shares, size: Sequence[int]) -> Shares:
    return np.stack([cv2.resize(plane, size) for plane in probabilities])


def _score(one: Instance, plane: Shares) -> float:
    return float(plane[one.box.slices][one.shape].mean())


def _side(one: Instance) -> int:
    """Of a square of its area."""
    return round(float(np.sqrt(one.shape.sum())))
