"""`changen detect`."""

from pathlib import Path
from typing import Annotated

import typer

from changen.cli import options
from changen.cli.console import progress, say
from changen.cli.options import option
from changen.errors import require


def detect(
    context: typer.Context,
    before: Annotated[Path, typer.Argument(metavar="BEFORE", help="The earlier image.")],
    after: Annotated[Path, typer.Argument(metavar="AFTER", help="The later one, on its grid.")],
    detector: options.Detector,
    out: Annotated[Path, option("FILE", "The change map: .tif, or .png without georeferencing.")],
    tile: options.Tile = None,
    overlap: options.Overlap = None,
    views: options.Views = None,
    encoder: options.Encoder = None,
    encoder_weights: options.EncoderWeights = None,
    checkpoint: options.Checkpoint = None,
    points_per_side: options.PromptsPerSide = None,
    angle: options.Angle = None,
    top_k: options.TopK = None,
    point: Annotated[
        list[str] | None,
        option("X,Y[,before]", "AnyChange keeps changes like the object there. Repeat for more."),
    ] = None,
    point_angle: options.PointAngle = None,
    device: options.Device = None,
    precision: options.Precision = None,
) -> None:
    """Map the change between two images of any size, and draw an overlay beside the map."""
    from changen.detectors.settings import ANYCHANGE, Point
    from changen.imagery.dates import TwoDates

    settings, points = options.sweep_settings(context), list(map(Point.parse, point or ()))
    require(not points or settings.method == ANYCHANGE, "--point goes with --detector anychange.")
    require(bool(points) or point_angle is None, "--point-angle goes with --point.")
    dates = TwoDates(before, after)
    dates.require_one_grid()
    for one in points:
        one.require_within(dates)

    from changen.detectors.change_map import output_paths, write_change_map
    from changen.detectors.choice import open_anychange, open_sweep

    sweep = open_anychange(settings).like(points) if points else open_sweep(settings)
    paths = output_paths(out, sweep, (before, after))
    if out.suffix.lower() == ".png" and dates.georeferencing:
        say("A PNG keeps no georeferencing. For a GeoTIFF, end --out in .tif.")
    with progress("windows", sweep.count(dates)) as advance:
        share = write_change_map(sweep, dates, paths, advance)
    print(f"{share:.2%} changed: {', '.join(map(str, paths.values()))}")
