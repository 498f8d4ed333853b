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
    sam_masks: options.SamMasks = None,
    sam_block: options.SamBlock = None,
    sam_quality: options.SamFilter = None,
    sam_stability: options.SamFilter = None,
    root: options.Root = None,
    rescale: options.Rescale = None,
    cache_dir: options.CacheDir = None,
    device: options.Device = None,
    part: options.Part = None,
) -> None:
    """Segment a source's images into the cache that train and synth read. It resumes."""
    from changen.config import gather
    from changen.imagery.scene import OpenScene
    from changen.imagery.settings import SourceSettings
    from changen.imagery.skips import SkipList
    from changen.imagery.sources import open_source
    from changen.segmenters.choice import open_segments
    from changen.shares import own_share

    chosen = gather(SourceSettings, None, options.flags(context, "device", "part"))
    chosen.setdefault("segmenter", "sam" if checkpoint else "student")
    settings = SourceSettings(**chosen)
    share = own_share(part)
    cache = open_segments(settings, device=share.device(device or "auto"))
    imagery = open_source(settings)
    numbers = share.of(len(imagery.scenes))
    skips, made, found = SkipList(imagery), 0, 0
    with progress("images", len(numbers)) as advance:
        for number in numbers:
            with skips.guard(number):
                fresh = cache.fill(OpenScene(imagery, imagery.scenes[number], settings.rescale))
                made, found = made + sum(fresh), found + fresh.count(False)
            advance(1)
    print(
        f"{made:,} blocks segmented, {found:,} already cached, "
        f"{len(skips.reasons):,} images skipped: {cache.folder}"
    )
