"""How true the marks of `inspect` are: on a sound set of buildings, and with faults planted in it.

python benchmarks/marks.py SHARDS [--n 300]
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from changen.common.regions import find_instances
from changen.common.tiles import Region
from changen.events.another_sensor import in_the_cast_of
from changen.inspection.choice import Choice
from changen.inspection.findings import LEAST_JUDGED
from changen.inspection.run import inspect_set
from changen.inspection.settings import InspectSettings
from changen.shards.sample import Sample

FAULTS = ("ghost", "not painted", "smeared", "other labels")
EVERY, LEAST_SHARE = 5, 0.5  # of a sample's change that a planted fault spoils


def with_fault(sample: Sample, fault: str, other: Sample) -> Sample | None:
    """`None` if it has too little for this fault to spoil."""
    if fault == "other labels":
        is_fit = (other.changes[0] == 1).sum() >= LEAST_JUDGED
        return replace(sample, masks=other.masks, changes=other.changes) if is_fit else None
    (real, painted), (was, now) = sample.images, (mask == 1 for mask in sample.masks)
    spoiled: Region = (was & ~now if fault == "ghost" else now & ~was) & (sample.changes[0] == 1)
    judged = sum(
        one.shape.sum() for one in find_instances(spoiled.view(np.uint8), [1], LEAST_JUDGED)
    )
    if judged < max(1, LEAST_SHARE * (sample.changes[0] == 1).sum()):
        return None
    around = cv2.dilate(spoiled.view(np.uint8), np.ones((5, 5), np.uint8))
    if fault == "smeared":
        wrong = cv2.inpaint(painted, around, 3, cv2.INPAINT_TELEA)
    else:  # moved, softened and in the other day's light, as a generator makes no exact copy
        wrong = in_the_cast_of(painted, real, (sample.changes[0] == 0).view(np.uint8))
        wrong = cv2.GaussianBlur(np.roll(wrong, 1, (0, 1)), (0, 0), 0.7)
    cover = cv2.GaussianBlur(around.astype(np.float32), (0, 0), 0.7)[..., None]
    mixed = np.rint(cover * wrong + (1 - cover) * painted).astype(np.uint8)
    return replace(sample, images=[real, mixed])


class Planted(Choice):
    """A fifth of the samples get a fault, each kind in turn."""

    def __iter__(self) -> Iterator[Sample]:
        self.faults: dict[int, str] = {}
        samples = list(super().__iter__())
        for number, sample in enumerate(samples):
            fault = FAULTS[len(self.faults) % len(FAULTS)]
            is_due = len(self.faults) * EVERY <= number
            if is_due and (faulty := with_fault(sample, fault, samples[number - 1])):
                self.faults[sample.facts["index"]], sample = fault, faulty
            yield sample


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards", type=Path)
    parser.add_argument("--n", type=int, default=300)
    options = parser.parse_args()
    settings = InspectSettings(folder=options.shards)
    sound, planted = Choice(options.shards, options.n), Planted(options.shards, options.n)
    marked = inspect_set(sound, settings).marked
    print(f"As it is: {len(marked) / sound.count:.1%} of {sound.count} samples are marked.")
    marked = inspect_set(planted, settings).marked
    found = Counter(planted.faults[index] for index in marked if index in planted.faults)
    print(
        f"With {len(planted.faults)} faults: {found.total() / max(1, len(marked)):.0%} of "
        f"{len(marked)} marks are true, and {found.total() / len(planted.faults):.0%} of the "
        "faults are marked."
    )
    for fault, count in Counter(planted.faults.values()).items():
        print(f"  {fault}: {found[fault]} of {count}")


if __name__ == "__main__":
    main()
