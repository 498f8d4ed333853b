"""What fine-tuning on reviews adds. The true labels of every sixth scene stand in for an analyst.

python benchmarks/review.py DATA/levir-cd-tuning [--also DATA/levir-cd] [--keep DIR]
"""

import argparse
import json
import re
import tempfile
from collections import Counter
from pathlib import Path

import shapely
from rasterio.features import rasterize

import changen
from changen.imagery.datasets.paired.folders import Pair
from changen.imagery.datasets.paired.open_pair import OpenPair
from changen.imagery.datasets.paired.splits import open_pairs

EVERY, LEAST_TRUE = 6, 0.5  # a change is accepted if so much of it is labelled


def review(root: Path, pair: Pair, detector: str, folder: Path) -> Counter[str]:
    """Saves the file that the report's page would save."""
    report, opened = folder / f"{pair.stem}.html", OpenPair(root, pair)
    changen.detect(root / pair.before, root / pair.after, detector=detector, report=report)
    [text] = re.findall('id="data">(.*?)</script>', report.read_text("utf-8"))
    data, truth = json.loads(text), opened.truth(opened.dates.grid.whole).change == 1
    verdicts = []
    columns = (data["changes"][name] for name in ("id", "label", "outline"))
    for number, label, outline in zip(*columns, strict=True):
        inside = truth[rasterize([shapely.from_wkt(outline)], truth.shape) > 0]
        verdict = "accepted" if inside.sum() >= max(1, LEAST_TRUE * len(inside)) else "rejected"
        what = data["labels"][label]["what"]
        verdicts.append({"id": number, "verdict": verdict, "what": what, "outline": outline})
    content = data["review"]["head"] | {"verdicts": verdicts}
    (folder / data["review"]["name"]).write_text(json.dumps(content))
    return Counter(one["verdict"] for one in verdicts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", type=Path)
    parser.add_argument("--also", type=Path, nargs="*", default=[], help="Further sets to score.")
    parser.add_argument("--detector", default="buildings")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="A new folder for the reports and detectors.")
    options = parser.parse_args()
    data = open_pairs(options.pairs, None, ("test", "val", "train"))
    with tempfile.TemporaryDirectory() as scratch:
        folder, counts = options.keep or Path(scratch), Counter[str]()
        reviews, others = folder / "reviews", folder / "others"
        for number, pair in enumerate(data.pairs):
            if number % EVERY == 0:
                counts += review(data.root, pair, options.detector, reviews)
                continue
            for name in (pair.before, pair.after, *pair.labels):
                (others / name).parent.mkdir(parents=True, exist_ok=True)
                (others / name).symlink_to((data.root / name).absolute())
        print(f"Verdicts: {counts['accepted']} accepted, {counts['rejected']} rejected", flush=True)
        detectors = [options.detector]
        for seed in range(options.seeds):
            out = folder / f"tuned-{seed}"
            changen.train_detector(data=reviews, init=options.detector, seed=seed, out=out)
            detectors.append(str(out))
        for scored in (others, *options.also):
            for detector in detectors:
                found = changen.evaluate(data=scored, detector=detector)
                print(
                    f"{scored.name}, {Path(detector).name}: F1 {found.f1:.3f}, precision "
                    f"{found.precision:.3f}, recall {found.recall:.3f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
