"""Change of every kind: the land-cover model's pairs beside pseudo-pairs from the same source.

python benchmarks/land_cover.py DATA     (DATA holds landcover-dubai/ and dsifn-cd/)

Each detector is scored on DSIFN-CD, and by SeK on generated pairs from scenes that it has not seen.
"""

import argparse
from pathlib import Path

from commands import changen, evaluate

from changen.common.files.storage import link_or_copy

HELD_OUT_EVERY, HELD_OUT_PAIRS = 6, 48
CLASSES = "unlabelled,building,land,road,vegetation,water"


def split_source(source: Path, work: Path) -> None:
    for kind in ("images", "masks"):
        for number, path in enumerate(sorted((source / kind).iterdir())):
            folder = work / ("seen" if number % HELD_OUT_EVERY else "unseen") / kind
            folder.mkdir(parents=True, exist_ok=True)
            link_or_copy(path, folder / path.name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("runs/land-cover"))
    for name, default in {"n": 240, "steps": 150, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    options = parser.parse_args()
    work = options.work
    split_source(options.data / "landcover-dubai", work)
    # Pseudo-pairs would otherwise be cut as for the buildings model.
    alike = {"classes": CLASSES, "size": 128, "zoom_out": 1, "object_focus": 0}
    changen("synth", source=work / "unseen", n=HELD_OUT_PAIRS, out=work / "held-out", **alike)
    if not (work / "second").exists():
        changen("export", str(work / "held-out"), out=work / "second", layout="second")
    print("| Pairs | DSIFN-CD F1 | Precision | Recall | SeK, 37 types | SeK, 7 classes |")
    for method in ("diffusion", "pseudo-pair"):
        shards, detector = (
            work / f"{method}-{options.seed}" / one for one in ("pairs", "detector")
        )
        made = {"n": options.n, "method": method, "seed": options.seed}
        changen("synth", source=work / "seen", out=shards, **made, **alike)
        changen("train-detector", data=shards, out=detector, steps=options.steps, seed=options.seed)
        real = evaluate(detector=detector, data=options.data / "dsifn-cd", split="all")
        held_out = evaluate(detector=detector, data=work / "second", split="all")
        cells = [real["f1"], real["precision"], real["recall"], held_out["sek37"], held_out["sek7"]]
        print("", method, *(f"{cell:.3f}" for cell in cells), "", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
