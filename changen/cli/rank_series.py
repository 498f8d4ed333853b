"""`changen rank-series`."""

from typing import Annotated

import typer

from changen.cli import options
from changen.cli.console import as_text, say
from changen.cli.options import Text, option
from changen.cli.train import run_with_progress

PRINTED_ROWS = 20


def rank_series(
    context: typer.Context,
    folder: Annotated[Text, typer.Argument(metavar="[DIR]", help="The same as --data.")] = None,
    data: Annotated[
        Text, option("DIR|SHARDS", "A folder of series, or shards with --frames.")
    ] = None,
    out: Annotated[Text, option("DIR", "For tables, plot and networks. Default: ranking.")] = None,
    model: Annotated[Text, option("DIR", "An earlier --out, to score without training.")] = None,
    localise: Annotated[Text, option("N", "Rounds on ever smaller patches. Default: 1.")] = None,
    steps: Annotated[Text, option("N", "Optimiser steps in each round. Default: 200.")] = None,
    backbone: Annotated[Text, option("NAME", "A timm model. Default: resnet18.")] = None,
    backbone_weights: options.EncoderWeights = None,
    size: Annotated[Text, option("PX", "The side of a training crop. Default: 64.")] = None,
    batch_size: Annotated[Text, option("N", "Default: 8.")] = None,
    seed: options.Seed = None,
    precision: options.Precision = None,
    config: options.Config = None,
) -> None:
    """Rank image series by how much change persists in them (OPTIMUS). No labels are needed."""
    from changen.config import gather
    from changen.series.settings import SeriesSettings

    flags = options.flags(context, "folder") | {"data": data or folder}
    settings = SeriesSettings(**gather(SeriesSettings, config, flags))

    from changen.series import run

    table = run.rank_series(settings, run_with_progress)
    rows = [
        [as_text(cell).replace("\n", "\\n") for cell in row] for row in table[: PRINTED_ROWS + 1]
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    if table:
        say(f"All {len(table) - 1:,} series, their patches and a plot: {settings.out}")
