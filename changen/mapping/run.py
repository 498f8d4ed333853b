"""One run of `detect`, on two images or on two folders of tiles."""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from changen.common.errors import require
from changen.common.processes.ranks import WorkShare, own_share
from changen.common.processes.signals import on_stop, stop_now
from changen.common.progress import progress
from changen.detectors.proposals import Point
from changen.detectors.settings import DetectSettings
from changen.detectors.windows import Mapper
from changen.imagery.dates.two_dates import TwoDates
from changen.mapping.outputs.paths import output_paths, remove_stale
from changen.mapping.polygons.analysis import Analysis
from changen.mapping.polygons.footprints import Footprints
from changen.mapping.polygons.kinds import kinds_of
from changen.mapping.polygons.review import Review, Scene, images_from, patches_of
from changen.mapping.polygons.zones import Zones
from changen.mapping.scene.change_map import Mapped, write_change_map
from changen.mapping.scene.layout import Layout

BLOCKS_SUFFIX, LOCK_NAME = ".blocks", ".joining"


class Detection(NamedTuple):
    mapped: Mapped | None  # `None` while blocks remain
    paths: dict[str, Path]
    offset: tuple[float, float] | None = None
    remaining: int = 0


class Run:
    """All that the user has given is read and checked before a detector is loaded."""

    def __init__(self, settings: DetectSettings) -> None:
        points = [Point.parse(one) for one in settings.point or ()]
        self.dates = dates = TwoDates(
            settings.before,
            settings.after,
            settings.bands,
            settings.gsd,
            pixel_size=settings.pixel_size,
            own_bands=(settings.bands_before, settings.bands_after),
        )
        self.review = Review(settings.review) if settings.review else None
        if self.review:
            self.review.require_of(dates)
        self.patches = patches_of(dates) if settings.report else []
        dates.hide_clouds((settings.clouds_before, settings.clouds_after))
        self.points = [point.placed_on(dates) for point in points]
        self.footprints = self.zones = None
        if settings.footprints:
            self.footprints = Footprints(
                settings.footprints, settings.footprints_layer, dates, settings.register == "auto"
            )
        if settings.zones:
            self.zones = Zones(settings.zones, settings.zones_layer, settings.zone_field, dates)
        self.settings, main = settings, settings.out or settings.report
        # Not `with_suffix`, which fails for '.' before that name is refused in plain words.
        self.folder = main.parent / (main.stem + BLOCKS_SUFFIX) if main and dates.mosaics else None
        require(
            settings.part is None or self.folder is not None,
            "--part goes with --out and a folder of tiles. To share out one large image, put it "
            "in a folder.",
        )
        self.share = own_share(settings.part) if self.folder else WorkShare()

    def __call__(self) -> Detection:
        settings, dates, mapper = self.settings, self.dates, self._mapper()
        kinds = kinds_of(mapper.classes)
        require(
            self.footprints is None or kinds.object_id is not None,
            f"--footprints needs a detector that knows buildings, and {settings.detector} does "
            "not. Use --detector buildings.",
        )
        paths = output_paths(settings, mapper, dates)
        is_asked = (
            settings.count or self.zones or self.review or paths.keys() & {"polygons", "report"}
        )
        tidy, scene = settings.outlines == "tidy", self._scene(mapper)
        analysis = Analysis(kinds, tidy, self.footprints, self.zones, self.review, scene)
        # Without classes, a map may hold millions of specks, which are traced only on request.
        asked = analysis if is_asked or kinds.classes else None
        layout = Layout(mapper, dates, settings.block, settings.register == "auto")
        if dates.mosaics:
            return self._in_blocks(mapper, layout, paths, asked)
        offset = layout.tell_offsets()
        with progress("window", mapper.count(dates)) as advance:
            pieces, about = mapper(dates, advance), self._about(offset)
            mapped = write_change_map(pieces, dates, paths, asked, about)
        remove_stale(settings, paths, dates)
        return Detection(mapped, paths, offset)

    def _mapper(self) -> Mapper:
        from changen.detectors.open_detector import open_anychange, open_mapper

        settings = self.settings.replace(device=self.share.device(self.settings.device))
        mapper = (
            open_anychange(settings).like(self.points) if self.points else open_mapper(settings)
        )
        return mapper.suited_to(self.dates, rescale=not settings.gsd)

    def _in_blocks(
        self, mapper: Mapper, layout: Layout, paths: dict[str, Path], analysis: Analysis | None
    ) -> Detection:
        """Whichever part finds all blocks done joins them."""
        from changen.mapping.city.block_folder import BlockFolder
        from changen.mapping.city.blocks import Blocks

        with ExitStack() as stack:
            stack.enter_context(on_stop(stop_now))
            folder = self.folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
            stored = BlockFolder(folder, self.settings, mapper, self.dates)
            blocks = Blocks(mapper, self.dates, layout, stored)
            blocks.measure(self.share)
            if remaining := blocks.remaining:
                return Detection(None, {}, remaining=remaining)
            mapper.stop_measuring()
            stack.enter_context(FileLock(folder / LOCK_NAME))
            offset = layout.tell_offsets()
            pieces = blocks.pieces(stack.enter_context(progress("piece", blocks.windows)))
            mapped = write_change_map(pieces, self.dates, paths, analysis, self._about(offset))
            remove_stale(self.settings, paths, self.dates)
            return Detection(mapped, paths, offset)

    def _scene(self, mapper: Mapper) -> Scene | None:
        settings = self.settings
        if not settings.report:
            return None
        return Scene(
            images_from(settings.report, (settings.before, settings.after)),
            self.dates.width,
            self.dates.height,
            self.patches,
            (settings.bands, settings.bands_before, settings.bands_after),
            settings.gsd,
            settings.pixel_size,
            settings.register == "auto",
            settings.block,
            mapper.tile,
            mapper.overlap,
        )

    def _about(self, offset: tuple[float, float] | None) -> dict[str, Any]:
        dates = self.dates
        return {
            "before": dates.names[0],
            "after": dates.names[1],
            "detector": self.settings.detector,
            "width": dates.width,
            "height": dates.height,
            "pixel_size": dates.metres and [round(side, 4) for side in dates.metres],
            "offset": offset and [round(part, 2) for part in offset],
        }
