"""The size of a report of 20,000 changes in 6,000 px of real imagery, and how soon it opens.

python benchmarks/report_page.py DATA/levir-cd-tuning [--out report.html]
"""

import argparse
import shutil
import tempfile
import time
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import cv2
import numpy as np
from playwright.sync_api import sync_playwright

import changen
from changen.detectors.detector import Detector, Prediction
from changen.imagery.datasets.paired.splits import open_pairs
from changen.mapping.report.page import BUDGET

SIDE, SCENE, WINDOW, EACH_WINDOW, OPENINGS = 6000, 1000, 600, 200, 3
# The map and both close views have been drawn with their images.
READY = """() => [map, ...closeUp.views].every(view => view.seen && !view.pending)
    && [...imagery.decoded.values()].every(image => image.complete)"""


class Scatter(Detector):
    """Stands in for a detector: it finds tilted houses all over each window."""

    classes, tile, overlap = ("background", "building"), WINDOW, 0

    def __init__(self, *_: Any) -> None:
        self._generator = np.random.default_rng(0)

    def predict(self, before: Any, after: Any) -> Prediction:
        probability, draw = np.zeros(before.shape[:2], np.float32), self._generator.uniform
        places = np.array(list(product(range(20, WINDOW, 40), repeat=2)), float)
        for place in self._generator.permutation(places)[:EACH_WINDOW]:
            corners = cv2.boxPoints((place, draw(10, 25, 2), draw(0, 90)))
            cv2.fillConvexPoly(probability, corners.astype(np.int32), draw(0.55, 1))
        change = (probability > 0).view(np.uint8)
        return Prediction(change, np.stack([0 * change, change]), probability)


def joined(root: Path, names: list[str]) -> Any:
    scenes = [cv2.imread(str(root / name))[:SCENE, :SCENE, ::-1] for name in names]
    count = SIDE // SCENE
    rows = [[scenes[(count * y + x) % len(scenes)] for x in range(count)] for y in range(count)]
    return np.vstack([np.hstack(row) for row in rows])


def clocks(browser: Any) -> Any:
    """The time, and the browser's processor time, which a busy machine does not lengthen."""
    processes = browser.new_browser_cdp_session().send("SystemInfo.getProcessInfo")["processInfo"]
    return np.array([time.perf_counter(), sum(one["cpuTime"] for one in processes)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", type=Path)
    parser.add_argument("--out", type=Path, help="Where to keep the page.")
    options = parser.parse_args()
    data = open_pairs(options.pairs, None, ("test", "val", "train"))
    before = joined(data.root, [pair.before for pair in data.pairs])
    after = joined(data.root, [pair.after for pair in data.pairs])
    with tempfile.TemporaryDirectory() as scratch:
        large, small = options.out or Path(scratch, "large.html"), Path(scratch, "small.html")
        with patch("changen.detectors.open_detector.TrainedDetector", Scatter):
            for report, side in ((large, SIDE), (small, WINDOW)):
                dates = (date[:side, :side] for date in (before, after))
                changen.detect(*dates, report=report, register="off")
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            for report in (small, large):
                seconds = []
                for _ in range(OPENINGS):
                    with browser.new_page() as page:
                        start = clocks(browser)
                        page.goto(report.absolute().as_uri())
                        page.wait_for_function(READY)
                        seconds.append(clocks(browser) - start)
                        count, sharp = page.evaluate(
                            "[changes.length, changes.filter(one => imagery.isSharp(one)).length]"
                        )
                print(
                    f"{count:,} changes, {sharp:,} at full resolution: "
                    f"{report.stat().st_size / 1e6:.2f} MB of {BUDGET / 1e6:g},",
                    "open in {:.2f} s, or {:.2f} core-seconds".format(*np.median(seconds, axis=0)),
                )


if __name__ == "__main__":
    main()
