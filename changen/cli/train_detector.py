"""`changen train-detector`."""

from typing import Annotated

import typer

from changen.cli import options
from changen.cli.options import Text, option
from changen.cli.train import run_loop


def train_detector(
    context: typer.Context,
    data: Annotated[
        Text, option("SHARDS|DIR", "Shards, real pairs, or single dates with masks.")
    ] = None,
    out: Annotated[Text, option("DIR", "The detector folder, with checkpoint and logs.")] = None,
    arch: Annotated[Text, option("changestar|sam-cd|sa-cdnet", "Default: changestar.")] = None,
    init: Annotated[Text, option("DIR", "Fine-tune this detector.")] = None,
    steps: Annotated[Text, option("N", "Optimiser steps in all. Default: 1000.")] = None,
    split: Annotated[Text, option("NAME", "Of real pairs. Default: train.")] = None,
    backbone: Annotated[
        Text, option("NAME", "A timm model, dinov2-small or sam. Default: resnet18.")
    ] = None,
    backbone_weights: Annotated[
        Text,
        option(
            "pretrained|random|FILE", "Default: pretrained, from the hub. For sam, its checkpoint."
        ),
    ] = None,
    width: Annotated[Text, option("D", "Of the decoder. Default: the architecture's.")] = None,
    size: Annotated[Text, option("PX", "The side of a crop. Default: by the data, to 256.")] = None,
    batch_size: Annotated[Text, option("N", "Pairs in a step, over all processes.")] = None,
    accumulation: options.Accumulation = None,
    learning_rate: Annotated[Text, option("RATE", "Of the first step; it then decays.")] = None,
    seed: options.Seed = None,
    precision: options.Precision = None,
    config: options.Config = None,
) -> None:
    """Train a change detector. Run it again to resume."""
    from changen.config import gather
    from changen.training.detector_recipe import DetectorSettings

    settings = DetectorSettings(**gather(DetectorSettings, config, options.flags(context)))

    from changen.training.detector_run import prepare_training

    run_loop(prepare_training(settings))
