"""Making data: `clean_masks`, `segment` and `synthesize`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from changen.api.job import job
from changen.common.errors import require
from changen.common.processes.ranks import own_share
from changen.common.processes.signals import on_stop, stop_now
from changen.common.progress import progress
from changen.segmenters.settings import SegmentSettings
from changen.synthesis.settings import SynthSettings
from changen.training.masks.settings import CleaningSettings

if TYPE_CHECKING:
    from changen.synthesis.estimate import Forecast


@dataclass(frozen=True)
class SynthesisResult:
    out: Path
    samples: int  # in the folder, by all processes so far
    wanted: int
    shards: int
    skipped: dict[str, str]  # files that were left out, with the causes
    forecast: "Forecast | None" = None  # of a dry run

    @property
    def complete(self) -> bool:
        return self.samples >= self.wanted


@dataclass(frozen=True)
class SegmentResult:
    cache: Path
    segmented: int  # blocks
    already_cached: int
    skipped: dict[str, str]


@dataclass(frozen=True)
class CleaningResult:
    out: Path
    scenes: int
    counts: dict[str, int]  # of objects: all, and those doubted, dropped, added and suspected
    skipped: dict[str, str]


@job(CleaningSettings)
def clean_masks(settings: CleaningSettings) -> CleaningResult:
    """Mend a source's noisy footprints by a segmenter trained on its other scenes. It resumes."""
    from changen.training.masks import run

    verdicts, skipped = run.clean_masks(settings)
    fields = enumerate(run.Verdicts._fields)
    counts = {key: sum(one[at] for one in verdicts.values()) for at, key in fields}
    return CleaningResult(settings.out, len(verdicts), counts, skipped)


@job(SynthSettings)
def synthesize(settings: SynthSettings) -> SynthesisResult:
    """Make change pairs or series, and write them as WebDataset shards. Run it again to resume."""
    from changen.synthesis.estimate import forecast, require_space
    from changen.synthesis.makers import open_maker
    from changen.synthesis.planning import make_plan
    from changen.synthesis.run import shards_to_make, synthesise

    plan = make_plan(settings)
    shards = plan.open_shards()
    numbers, foreseen = shards_to_make(plan, shards), None
    lacking = sum(len(shards.indices(number)) for number in numbers)
    if settings.dry_run:
        foreseen = forecast(plan, shards.shard_count, lacking)
    elif numbers:
        if not settings.skip_space_check:
            # Every process writes to this disk, not only this one.
            require_space(plan, max(lacking, 0 if settings.rebuild else shards.unrecorded))
        own = sum(len(shards.indices(number)) for number in settings.share.of(shards.shard_count))
        with on_stop(stop_now):
            maker = open_maker(plan)
            maker.check()
            with progress("sample", own, own - lacking) as advance:
                synthesise(maker, shards, numbers, advance)
    else:
        shards.begin()  # a lower --n may have completed the set
    records = shards.records
    return SynthesisResult(
        settings.out, shards.count, settings.n, len(records.entries), records.skipped, foreseen
    )


@job(SegmentSettings)
def segment(settings: SegmentSettings) -> SegmentResult:
    """Outline or model-label a source, into the cache that train and synth read. It resumes."""
    from changen.imagery.shared_listing import open_shared_source
    from changen.segmenters.cache import fill_cache, fill_scenes
    from changen.segmenters.open_segmenter import DEFAULT, open_segments

    share = own_share(settings.part)
    device = share.device(settings.device)
    if settings.label_with:
        from changen.synthesis.model_labels import ModelLabels
        from changen.synthesis.observer import Observer

        require(settings.n is None, "With --label-with, every image is labelled. Leave out --n.")
        detector = Observer(settings.label_with, device, settings.precision)
        labels = ModelLabels(detector, settings.cache_dir)
        skipped = fill_scenes(
            labels.fill, open_shared_source(settings, share.step), settings, share
        )
        return SegmentResult(labels.folder, labels.made, labels.found, skipped)
    if settings.segmenter is None:  # labels are always set aside
        settings = settings.replace(segmenter="sam" if settings.checkpoint else DEFAULT)
    cache = open_segments(settings, device=device, precision=settings.precision)
    skipped = fill_cache(cache, open_shared_source(settings, share.step), settings, share)
    return SegmentResult(cache.folder, cache.made, cache.found, skipped)
