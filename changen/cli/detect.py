"""`changen detect`."""

from pathlib import Path
from typing import Annotated

import typer

from changen.cli import options
from changen.cli.console import progress
from changen.cli.options import option


def detect(
    before: Annotated[Path, typer.Argument(metavar="BEFORE", help="The earlier image.")],
    after: Annotated[Path, typer.Argument(metavar="AFTER", help="The later one, on its grid.")],
    detector: options.Detector,
    out: Annotated[Path, option("FILE", "The change map: .tif, or .png without georeferencing.")],
    tile: options.Tile = None,
    overlap: options.Overlap = None,
    device: options.Device = None,
    precision: options.Precision = None,
) -> None:
    """Map the change between two images of any size, and draw an overlay beside the map."""
    from changen.imagery.dates import TwoDates

    dates = TwoDates(before, after)
    dates.require_one_grid()

    from changen.detectors.change_map import output_paths, write_change_map
    from changen.detectors.choice import open_sweep

    sweep = open_sweep(detector, tile, overlap, device, precision)
    paths = output_paths(out, len(sweep.detector.classes) > 2, (before, after))
    with progress("windows", sweep.count(dates)) as advance:
        share = write_change_map(sweep, dates, paths, advance)
    print(f"{share:.2%} changed: {', '.join(map(str, paths.values()))}")
