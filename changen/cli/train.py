"""`changen train`."""

from typing import TYPE_CHECKING, Annotated

import typer

from changen.cli import options
from changen.cli.console import progress
from changen.cli.options import Text, option

if TYPE_CHECKING:
    from changen.training.loop import Loop


def train(
    context: typer.Context,
    source: options.Source = None,
    out: Annotated[Text, option("DIR", "The model folder, with checkpoint and logs.")] = None,
    preset: Annotated[
        Text, option("tiny|S|B|L|XL", "Default: tiny. The others follow the paper's recipe.")
    ] = None,
    steps: Annotated[Text, option("N", "Optimiser steps in all. Raise it to go on.")] = None,
    init: Annotated[Text, option("NAME|DIR|HUB_ID", "Start from this model.")] = None,
    codec: Annotated[Text, option("fitted|DIR|HUB_ID", "The autoencoder.")] = None,
    objective: Annotated[Text, option("flow|noise", "Rectified flow, or the paper's.")] = None,
    size: Annotated[Text, option("PX", "The side of a crop.")] = None,
    batch_size: Annotated[Text, option("N", "Crops in a step, over all processes.")] = None,
    accumulation: options.Accumulation = None,
    learning_rate: Annotated[Text, option("RATE", "Default: the preset's.")] = None,
    cached_crops: Annotated[
        Text, option("COUNT", "Encode so many crops once, and train on them.")
    ] = None,
    seed: options.Seed = None,
    root: options.Root = None,
    classes: options.Classes = None,
    rescale: options.Rescale = None,
    segmenter: options.Segmenter = None,
    checkpoint: options.Checkpoint = None,
    points_per_side: options.PointsPerSide = None,
    sam_masks: options.SamMasks = None,
    sam_block: options.SamBlock = None,
    sam_quality: options.SamFilter = None,
    sam_stability: options.SamFilter = None,
    cache_dir: options.CacheDir = None,
    precision: options.Precision = None,
    attention: options.Attention = None,
    config: options.Config = None,
) -> None:
    """Train an RS-DiT on single-date images. Run it again to resume."""
    from changen.config import gather
    from changen.training.recipe import TrainSettings

    settings = TrainSettings.from_choices(gather(TrainSettings, config, options.flags(context)))

    from changen.training.generator_run import prepare_training

    run_loop(prepare_training(settings))


def run_with_progress(loop: "Loop") -> None:
    main = loop.accelerator.is_main_process
    with progress("steps", loop.settings.steps, loop.state.step, shown=main) as advance:
        loop.run(lambda loss: advance(1, None if loss is None else f"loss {loss:.4f}"))


def run_loop(loop: "Loop") -> None:
    run_with_progress(loop)
    main = loop.accelerator.is_main_process
    loop.accelerator.end_training()
    if main:
        print(f"{loop.state.step:,} steps trained: {loop.out}")
