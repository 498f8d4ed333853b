"""`changen eval`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from changen.cli import options
from changen.cli.console import progress
from changen.cli.options import Text, option
from changen.errors import require


def evaluate(
    context: typer.Context,
    detector: options.Detector,
    data: Annotated[Path, option("DIR", "Real pairs: LEVIR-CD, WHU-CD, S2Looking or SECOND.")],
    split: Annotated[
        Text, option("NAME", "train, val, test or all; or several. Default: test, if there is one.")
    ] = None,
    tile: options.Tile = None,
    overlap: options.Overlap = None,
    views: options.Views = None,
    class_map: Annotated[
        Path | None, option("FILE", "YAML that maps the detector's classes to SECOND's.")
    ] = None,
    encoder: options.Encoder = None,
    encoder_weights: options.EncoderWeights = None,
    checkpoint: options.Checkpoint = None,
    points_per_side: options.PromptsPerSide = None,
    angle: options.Angle = None,
    top_k: options.TopK = None,
    points: Annotated[
        int, option("N", "Give AnyChange N clicks a scene, on objects that the labels show.")
    ] = 0,
    point_angle: options.PointAngle = None,
    device: options.Device = None,
    precision: options.Precision = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Score a detector on labelled real pairs."""
    from changen.detectors.settings import ANYCHANGE
    from changen.imagery.splits import open_pairs
    from changen.textfile import split_list

    settings = options.sweep_settings(context)
    require(points >= 0, "--points cannot be negative.")
    require(not points or settings.method == ANYCHANGE, "--points goes with --detector anychange.")
    require(bool(points) or point_angle is None, "--point-angle goes with --points.")
    pairs = open_pairs(data, tuple(split_list((split or "").lower())), ("test", "val", "train"))

    from changen.detectors.choice import open_sweep
    from changen.evaluation.scoring import score

    sweep = open_sweep(settings)
    with progress("pairs", len(pairs.pairs)) as advance:
        scores = score(sweep, pairs, class_map, advance, points)
    if as_json:
        print(json.dumps(scores))
        return
    for name, value in scores.items():
        if isinstance(value, dict):
            value = ", ".join(f"{ours} as {theirs}" for ours, theirs in value.items())
        print(f"{name + ':':15}{f'{value:.4f}' if isinstance(value, float) else value}")
