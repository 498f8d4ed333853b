"""`changen convert`."""

from pathlib import Path
from typing import Annotated

import typer

from changen.cli import options
from changen.cli.options import option
from changen.errors import require
from changen.generator.catalog import PAPER_CODEC
from changen.storage import holds_files


def convert(
    checkpoint: Annotated[Path, typer.Argument(help="A .pt or .safetensors file.")],
    out: Annotated[Path, option("DIR", "The model folder to make.")],
    codec: Annotated[
        str, typer.Option(metavar="DIR|HUB_ID", help="The VAE that it was trained with.")
    ] = PAPER_CODEC,
    classes: options.Classes = None,
    heads: Annotated[
        int | None, typer.Option(min=1, help="Attention heads, if the width is no preset's.")
    ] = None,
) -> None:
    """Turn an RS-DiT checkpoint of the paper's authors into a model folder."""
    require(not holds_files(out), f"{out} is not empty. Choose another --out.")

    from changen.generator.conversion import convert_checkpoint
    from changen.generator.folder import save_model
    from changen.imagery.class_list import parse_classes

    names = parse_classes(classes).names if classes else ()
    save_model(convert_checkpoint(checkpoint, codec, names, heads), out)
    print(out)
