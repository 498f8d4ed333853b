"""Whether default parcels could happen: how many a tile has, and how often they cut a building.

    python benchmarks/parcels.py SOURCE [--unlabelled] [--size 512] [--picture FILE]

SOURCE has OpenEarthMap's layout. Without labels, its masks still tell where the buildings are.
A building is cut if between 10 and 90% of it has changed.
"""

import argparse
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cv2
import numpy as np

import changen
from changen.common.regions import MIN_OBJECT_PIXELS, Instance, find_instances
from changen.common.tiles import Mask
from changen.events.land.layout import LARGEST_CROWN
from changen.imagery.labels.legend import OPENEARTHMAP
from changen.shards.sample import Sample
from changen.shards.tar import read_shard

BUILDING, CUT = OPENEARTHMAP.names.index("building"), (0.1, 0.9)
PICTURED, ACROSS, OUTLINE = 8, 2, (255, 230, 0)


def true_mask(source: Path, sample: Sample) -> Mask:
    image, (x, y, width, height) = source / sample.facts["source"], sample.facts["window"]
    mask = cv2.imread(str(next(image.parents[1].glob(f"labels/{image.stem}.*"))), 0)
    window = mask[y : y + height, x : x + width]
    return cv2.resize(window, sample.masks[0].shape, interpolation=cv2.INTER_NEAREST_EXACT)


def objects_of(sample: Sample, options: argparse.Namespace) -> Iterator[tuple[str, Instance]]:
    for mask in [true_mask(options.source, sample)] if options.unlabelled else sample.masks:
        yield from (
            ("buildings", one) for one in find_instances(mask, [BUILDING], MIN_OBJECT_PIXELS)
        )
    for contours in sample.masks if options.unlabelled else ():
        outlined = find_instances(contours, [0], MIN_OBJECT_PIXELS)
        yield from (
            ("outlined objects", one) for one in outlined if one.shape.size <= LARGEST_CROWN
        )


def draw(samples: list[Sample], path: Path) -> None:
    """The change is outlined on the earlier date."""
    pairs = []
    for sample in samples[:PICTURED]:
        earlier, changed = sample.images[0].copy(), (sample.changes[0] == 1).view(np.uint8)
        outlines, _ = cv2.findContours(changed, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)
        cv2.drawContours(earlier, outlines, -1, OUTLINE)
        gap = np.full((len(earlier), 3, 3), 255, np.uint8)
        pair = np.hstack([earlier, gap, sample.images[1]])
        pairs.append(np.pad(pair, [(6, 6), (8, 8), (0, 0)], constant_values=255))
    rows = [np.hstack(pairs[start : start + ACROSS]) for start in range(0, PICTURED, ACROSS)]
    cv2.imwrite(str(path), np.vstack(rows)[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 80])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("--unlabelled", action="store_true")
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--n", type=int, default=64)
    parser.add_argument("--picture", type=Path, help="draws the first eight")
    options = parser.parse_args()
    flags: dict[str, Any] = (
        {"segmenter": "student"} if options.unlabelled else {"classes": "openearthmap"}
    )
    # The masks do not depend on the painter.
    flags |= {"n": PICTURED} if options.picture else {"n": options.n, "method": "inpaint"}
    with tempfile.TemporaryDirectory() as out:
        changen.synthesize(source=options.source, size=options.size, out=out, **flags)
        samples = list(read_shard(Path(out, "000000.tar")))
    if options.picture:
        return draw(samples, options.picture)
    areas, shares = [], defaultdict[str, list[float]](list)
    for sample in samples:
        changed = sample.changes[0] == 1
        areas.append(len(find_instances(changed.view(np.uint8), [1], 1)))
        for name, one in objects_of(sample, options):
            shares[name].append(changed[one.box.slices][one.shape].mean())
    print(f"Changed areas a tile: median {np.median(areas):g}, most {max(areas)}")
    for name, own in shares.items():
        changed_ones = [one for one in own if one > CUT[0]]
        cut = sum(one < CUT[1] for one in changed_ones)
        print(f"Of {len(own)} {name}, {len(changed_ones)} have changed, and {cut} of those are cut")
    print(f"Changed pixels: {np.mean([one.facts['changed_share'] for one in samples]):.1%}")
    return None


if __name__ == "__main__":
    main()
