"""`changen segment`."""

import typer

from changen.cli import options
from changen.cli.console import progress


def segment(
    context: typer.Context,
    source: options.Source = None,
    segmenter: options.Segmenter = None,
    checkpoint: options.Checkpoint = None,
    points_per_side: options.PointsPerSide = None,
    root: options.Root = None,
    rescale: options.Rescale = None,
    cache_dir: options.CacheDir = None,
    device: options.Device = None,
) -> None:
    """Segment a source's images into the cache that train and synth read. It resumes."""
    from changen.config import gather
    from changen.imagery.scene import OpenScene
    from changen.imagery.settings import SourceSettings
    from changen.imagery.skips import SkipList
    from changen.imagery.sources import open_source
    from changen.segmenters.choice import open_segments

    chosen = gather(SourceSettings, None, options.flags(context, "device"))
    chosen.setdefault("segmenter", "sam" if checkpoint else "regions")
    settings = SourceSettings(**chosen)
    cache, imagery = open_segments(settings, device=device or "auto"), open_source(settings)
    skips, made, found = SkipList(imagery), 0, 0
    with progress("images", len(imagery.scenes)) as advance:
        for number, scene in enumerate(imagery.scenes):
            with skips.guard(number):
                fresh = cache.fill(OpenScene(imagery, scene, settings.rescale))
                made, found = made + sum(fresh), found + fresh.count(False)
            advance(1)
    print(
        f"{made:,} blocks segmented, {found:,} already cached, "
        f"{len(skips.reasons):,} images skipped: {cache.folder}"
    )
