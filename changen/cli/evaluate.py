"""`changen eval`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from changen.cli import options
from changen.cli.console import progress
from changen.cli.options import Text, option


def evaluate(
    detector: options.Detector,
    data: Annotated[Path, option("DIR", "Real pairs: LEVIR-CD, WHU-CD, S2Looking or SECOND.")],
    split: Annotated[
        Text, option("NAME", "train, val, test or all; or several. Default: test, if there is one.")
    ] = None,
    tile: options.Tile = None,
    overlap: options.Overlap = None,
    class_map: Annotated[
        Path | None, option("FILE", "YAML that maps the detector's classes to SECOND's.")
    ] = None,
    device: options.Device = None,
    precision: options.Precision = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Score a detector on labelled real pairs."""
    from changen.imagery.splits import open_pairs
    from changen.textfile import split_list

    pairs = open_pairs(data, tuple(split_list((split or "").lower())), ("test", "val", "train"))

    from changen.detectors.choice import open_sweep
    from changen.evaluation.scoring import score

    sweep = open_sweep(detector, tile, overlap, device, precision)
    with progress("pairs", len(pairs.pairs)) as advance:
        scores = score(sweep, pairs, class_map, advance)
    if as_json:
        print(json.dumps(scores))
        return
    for name, value in scores.items():
        if isinstance(value, dict):
            value = ", ".join(f"{ours} as {theirs}" for ours, theirs in value.items())
        print(f"{name + ':':15}{f'{value:.4f}' if isinstance(value, float) else value}")
