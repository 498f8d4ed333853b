"""`changen export`."""

from pathlib import Path
from typing import Annotated

import typer

from changen.cli import options
from changen.cli.console import progress, say
from changen.cli.options import Text, option


def export(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of shards.")],
    out: Annotated[str, option("DIR", "Where the folders of PNG files go.")],
    layout: Annotated[
        Text, option("levir|second", "Default: levir, which is A/, B/ and label/.")
    ] = None,
    split: Annotated[Text, option("train|val|test", "The files' prefix. Default: train.")] = None,
    val_share: Annotated[Text, option("SHARE", "Of source images, to hold out as val.")] = None,
    class_map: Annotated[
        Text, option("FILE", "YAML that maps the set's classes to SECOND's.")
    ] = None,
) -> None:
    """Write shards as the folders that open-cd and torchgeo read. It resumes."""
    from changen.config import gather
    from changen.shards.export import Export, ExportSettings

    job = Export(
        folder, ExportSettings(**gather(ExportSettings, None, options.flags(context, "folder")))
    )
    if job.class_map:
        pairs = ", ".join(f"{ours} as {theirs}" for ours, theirs in job.class_map.items())
        say(f"Classes: {pairs}.")
    with progress("samples", job.count) as advance:
        counts = job.run(advance)
    print(f"{', '.join(f'{count:,} {split} pairs' for split, count in counts.items())}: {out}")
