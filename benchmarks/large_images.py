"""How the bundled buildings model's time and memory grow with the side of a sample.

python benchmarks/large_images.py
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

SIDES = (256, 512, 1024)


def paint(side: int) -> tuple[float, float]:
    """Seconds and peak megabytes. It imports here, so that the parent's memory does not count."""
    import numpy as np

    from changen import EventSimulator, load_model
    from changen.common.devices import pick_device
    from changen.generator.engine import Engine
    from changen.imagery.drawn_masks import draw_mask

    generator, engine = np.random.default_rng(0), Engine(load_model("buildings"), pick_device())
    event = EventSimulator()(draw_mask(side, generator), generator)
    image = np.full((1, side, side, 3), 128, np.uint8)
    engine.paint(None, np.zeros((1, 64, 64), np.uint8), None)  # warms up
    start = time.perf_counter()
    engine.paint(image, event.mask[None], event.change[None] == 1)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        runs = list(pool.map(paint, SIDES))
    print("| Side | Seconds | Time a pixel, over the first | Peak MB |\n" + "|---" * 4 + "|")
    for side, (seconds, peak) in zip(SIDES, runs, strict=True):
        growth = seconds / runs[0][0] * (SIDES[0] / side) ** 2
        print(f"| {side} | {seconds:.1f} | {growth:.2f} | {peak:,.0f} |")


if __name__ == "__main__":
    main()
