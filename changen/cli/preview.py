"""`changen preview`."""

from pathlib import Path
from typing import Annotated

import typer

from changen.cli.options import option


def preview(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of shards.")],
    out: Annotated[Path | None, option("FILE", "Default: DIR/preview.png.")] = None,
    n: Annotated[int, typer.Option(min=1, max=64, help="How many samples to show.")] = 8,
) -> None:
    """Draw a contact sheet: the dates, their masks and the change."""
    from changen.shards.preview import write_preview

    out = out or folder / "preview.png"
    write_preview(folder, out, n)
    print(out)
