"""`changen pseudo-label`."""

from pathlib import Path
from typing import Annotated

import typer

from changen.cli import options
from changen.cli.console import progress
from changen.cli.options import Text, option


def pseudo_label(
    context: typer.Context,
    data: Annotated[Path, option("DIR", "Real pairs in A/ and B/. Any labels are not read.")],
    out: Annotated[Path, option("DIR", "A new folder of pairs, for train-detector.")],
    detector: options.Detector = "anychange",
    split: Annotated[Text, option("NAME", "Default: train, or all without splits.")] = None,
    tile: options.Tile = None,
    overlap: options.Overlap = None,
    views: options.Views = None,
    encoder: options.Encoder = None,
    encoder_weights: options.EncoderWeights = None,
    checkpoint: options.Checkpoint = None,
    points_per_side: options.PromptsPerSide = None,
    angle: options.Angle = None,
    top_k: options.TopK = None,
    device: options.Device = None,
    precision: options.Precision = None,
) -> None:
    """Label real pairs with a detector, by default AnyChange. Run it again to resume."""
    from changen.imagery.splits import TRAIN, open_pairs
    from changen.textfile import split_list

    settings = options.sweep_settings(context)
    pairs = open_pairs(data, tuple(split_list((split or "").lower())), (TRAIN,), labelled=False)

    from changen.detectors.choice import open_sweep
    from changen.detectors.pseudo_labels import claim_folder, write_pseudo_labels

    record, sweep = claim_folder(out, pairs, settings), open_sweep(settings)
    with progress("pairs", len(pairs.pairs)) as advance:
        count = write_pseudo_labels(sweep, pairs, out, record, advance)
    print(f"{count:,} pairs model-labelled: {out}")
