"""`changen clean-masks`: from a source to a copy of it with mended masks."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
import PIL.Image
import torch
import torch.nn.functional as F
from accelerate.utils import gather_object
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.utils.data import Dataset, default_collate

from changen.common.errors import UnreadableScene, require
from changen.common.files.storage import holds_files, write_bytes, write_json
from changen.common.palette import colour_mask
from changen.common.progress import progress
from changen.common.randomness import stream
from changen.common.regions import distance_to, find_instances
from changen.common.tiles import BUILDING_CLASSES, IGNORE, Image, Mask, Window
from changen.detectors.encoders.backbone import STRIDES, Backbone
from changen.detectors.networks.network import Adaptors, TopDown, segmentation_loss
from changen.imagery.labels.class_list import write_class_file
from changen.imagery.labels.legend_search import CLEANING_REPORT
from changen.imagery.labels.masks import marked_png
from changen.imagery.listing import fold
from changen.imagery.rasters.copying import copy_image, is_outdated
from changen.imagery.scene import OpenScene
from changen.imagery.shared_listing import open_shared_source
from changen.imagery.source import SkipList, Source
from changen.imagery.tiling import Framing, TileReader, cover
from changen.shards.sample import encode_png
from changen.training.detector.augment import jitter
from changen.training.loop import PREVIEW_COUNT, Loop, Task, save_preview
from changen.training.masks.settings import CleaningSettings
from changen.training.processes import start_accelerator
from changen.training.resuming import check_folder, read_record, record_run

log = logging.getLogger(__name__)

WIDTH = 24
SURELY_GROUND, SURELY_OBJECT = 0.2, 0.8
# In the segmenter's pixels: it cannot judge a smaller object, nor place an edge more exactly.
LEAST_JUDGED, EDGE_ERROR = 150, 3
WORK_FOLDER = ".segmenter"  # a source's hidden folders are not read
MOST_PIXELS = 100_000_000  # a scene is mended whole, as an object may cross any cut
FRAMING = Framing([1], object_focus=0.5)


def fold_of(scene_number: int, folds: int) -> int:
    return scene_number % folds


class FoldSegmenters(nn.Module):
    def __init__(self, settings: CleaningSettings) -> None:
        super().__init__()
        self.backbone = Backbone(settings.backbone, WIDTH, settings.backbone_weights).freeze()
        self.heads = nn.ModuleList(
            nn.Sequential(
                Adaptors(self.backbone.widths, WIDTH), TopDown(WIDTH), nn.Conv2d(WIDTH, 1, 1)
            )
            for _ in range(settings.folds)
        )

    def forward(self, images: Tensor, fold: int | None = None) -> Tensor:
        """From 8-bit images to logits of (batch, folds, height, width), or to those of one fold."""
        height, width = images.shape[1:3]
        pixels = images.permute(0, 3, 1, 2) / 255
        pixels = F.pad(pixels, (0, -width % STRIDES[-1], 0, -height % STRIDES[-1]), "replicate")
        maps = self.backbone(pixels.contiguous(memory_format=torch.channels_last))
        heads = self.heads if fold is None else [self.heads[fold]]
        logits = torch.cat([head(maps) for head in heads], 1).float()
        return F.interpolate(logits, pixels.shape[-2:], mode="bilinear")[..., :height, :width]


class FoldCrops(Dataset[tuple[Image, Mask, int]]):
    """An endless run of turned crops, each with the fold of its scene."""

    def __init__(self, tiles: TileReader, settings: CleaningSettings) -> None:
        self.tiles, self.settings = tiles, settings
        self._numbers = {scene.image: number for number, scene in enumerate(tiles.source.scenes)}

    def __getitem__(self, index: int) -> tuple[Image, Mask, int]:
        tile, generator = self.tiles.tile(index), stream(self.settings.seed, "fold crop", index)
        assert tile.image is not None
        image, turns = jitter(tile.image, self.settings.colour_jitter, generator), index % 4
        fold = fold_of(self._numbers[tile.source], self.settings.folds)
        return np.rot90(image, turns).copy(), np.rot90(tile.mask, turns).copy(), fold


class FoldTask(Task):
    def __init__(
        self, network: FoldSegmenters, examples: FoldCrops, settings: CleaningSettings
    ) -> None:
        self.model: nn.Module = network.to(memory_format=torch.channels_last)
        self.examples: Dataset[Any] = examples
        self.heads, self.settings = network.heads, settings
        self._shown = default_collate([examples[index] for index in range(PREVIEW_COUNT)])

    def hidden_matrices(self) -> list[nn.Parameter]:
        return [one for one in self.heads.parameters() if one.ndim > 1 and len(one) > 1]

    def loss(self, model: nn.Module, batch: Any, generator: torch.Generator) -> Tensor:
        images, masks, folds = batch
        losses = [
            segmentation_loss(logits, masks.masked_fill((folds == fold)[:, None, None], IGNORE))
            for fold, logits in enumerate(model(images).split(1, dim=1))
        ]
        return torch.stack(losses).mean()

    @torch.no_grad()
    def preview(self, average: nn.Module, step: int) -> Image:
        """Rows: crops, their masks, and what the segmenter that has not seen them finds."""
        images, masks, folds = self._shown
        logits = average(images.to(next(average.parameters()).device)).cpu()
        found = (logits[torch.arange(len(folds)), folds] > 0).byte()
        rows = [colour_mask(one.numpy(), BUILDING_CLASSES) for one in (masks, found)]
        return save_preview([images.numpy(), *rows], self.settings.out, step)

    def export(self, average: nn.Module, step: int) -> None:
        """The checkpoint is all that is needed."""


class Verdicts(NamedTuple):
    """Counts of objects."""

    objects: int = 0
    doubted: int = 0  # labelled, and now ignored or in part relabelled
    dropped: int = 0  # labelled, but surely ground
    added: int = 0  # not labelled, but surely an object
    suspected: int = 0  # not labelled, and now ignored


def review(
    mask: Mask, probability: NDArray[np.float32], doubt: float, relabel: bool
) -> tuple[Mask, Verdicts]:
    """`probability` may be of another size than `mask`. What stays in doubt is ignored."""
    scale = len(mask) / len(probability)
    probability = cv2.resize(probability, mask.shape[::-1], interpolation=cv2.INTER_LINEAR)
    mended, least = mask.copy(), round(LEAST_JUDGED * scale**2)
    counts = dict.fromkeys(Verdicts._fields, 0) | {"objects": len(find_instances(mask, [1], 1))}
    for one in find_instances(mask, [1], least):
        inside = probability[one.box.slices][one.shape]
        if inside.mean() < doubt:
            ground = (inside < SURELY_GROUND) & relabel
            dropped = ground.mean() > 0.9
            trimmed = np.select([ground, inside > SURELY_OBJECT], [0, 1], IGNORE)
            mended[one.box.slices][one.shape] = 0 if dropped else trimmed if relabel else IGNORE
            counts["dropped" if dropped else "doubted"] += 1
    near = distance_to(mask == 1) <= EDGE_ERROR * scale
    unlabelled = ((probability > 0.5) & (mask == 0)).view(np.uint8)
    for one in find_instances(unlabelled, [1], least // 2):
        if near[one.box.slices][one.shape].mean() < 0.25:  # otherwise it is the rim of an object
            sure = relabel and probability[one.box.slices][one.shape].mean() > SURELY_OBJECT
            mended[one.box.slices][one.shape] = 1 if sure else IGNORE
            counts["added" if sure else "suspected"] += 1
    return mended, Verdicts(**counts)


def clean_masks(settings: CleaningSettings) -> tuple[dict[str, Verdicts], dict[str, str]]:
    """Each scene's verdicts, and the scenes that were left out, with the causes."""
    out, work = settings.out, settings.out / WORK_FOLDER
    require(work.is_dir() or not holds_files(out), f"{out} is not empty. Choose another --out.")
    accelerator = start_accelerator(settings, out)
    begun_with = read_record(work).get("source_fingerprint")
    source = open_shared_source(settings, accelerator.num_processes, begun_with)
    _require_fit(source, settings)
    own = settings.replace(out=work)
    identity = {
        "source_fingerprint": source.fingerprint(),
        "source_contents": source.content_fingerprint(),
        "steps_in_all": settings.steps,
    }
    check_folder(work, own, identity)
    cache = settings.cache_mb * 2**20
    tiles = TileReader(source, settings.size, settings.seed, settings.rescale, None, cache, FRAMING)
    torch.manual_seed(settings.seed)
    task = FoldTask(FoldSegmenters(own), FoldCrops(tiles, own), own)
    tiles.close()
    accelerator.wait_for_everyone()
    if accelerator.is_main_process:
        record_run(work, own, identity)
    loop = Loop(task, own, accelerator, work)
    loop.run()

    numbers = range(len(source.scenes))[accelerator.process_index :: accelerator.num_processes]
    skips, names, verdicts = SkipList(source), _flat_names(source), {}
    with progress("scene", len(numbers), shown=accelerator.is_main_process) as advance:
        for number in numbers:
            with skips.guard(number), accelerator.autocast():
                found = _mend(source, number, names[number], loop.state.average, settings)
                verdicts[source.scenes[number].image] = found
            advance(1)
    skipped = dict(source.unpaired)
    for others, reasons in gather_object([(verdicts, skips.reasons)]):
        verdicts, skipped = verdicts | others, skipped | reasons
    if accelerator.is_main_process:
        _write_report(source, verdicts, skipped, settings)
    accelerator.end_training()
    return verdicts, skipped


def _require_fit(source: Source, settings: CleaningSettings) -> None:
    require(
        source.legend is not None and len(source.legend.names) == len(BUILDING_CLASSES),
        f"clean-masks needs masks of one kind of object, and {source.root} has "
        f"{source.legend.describe() if source.legend else 'no masks in use'}.",
    )
    require(not source.scenes[0].archive, f"{source.root} holds archives. Unpack them first.")
    require(
        len(source.scenes) >= settings.folds,
        f"{settings.folds} folds need as many scenes, and {source.root} has {len(source.scenes)}.",
    )
    require(
        not settings.out.resolve().is_relative_to(source.root.resolve()),
        f"{settings.out} lies inside the source, which would then hold each image twice.",
    )


def _flat_names(source: Source) -> list[str]:
    """Folders become part of a name, as their own names might pass for those of a layout."""
    parts = (Path(scene.image).with_suffix("").parts for scene in source.scenes)
    names = ["_".join(one).removeprefix("images_") for one in parts]
    if len({fold(name) for name in names}) == len(names):
        return names
    return [f"{number}_{name}" for number, name in enumerate(names)]


def _mend(
    source: Source, number: int, name: str, network: torch.nn.Module, settings: CleaningSettings
) -> Verdicts:
    scene = OpenScene(source, source.scenes[number], settings.rescale)
    whole = Window(0, 0, scene.raster.width, scene.raster.height)
    if whole.width * whole.height > MOST_PIXELS:
        raise UnreadableScene(f"{scene.raster.name} has more than {MOST_PIXELS:,} pixels.")
    # Kept, so that another --doubt costs no second pass.
    kept = settings.out / WORK_FOLDER / "probabilities" / f"{number}.png"
    image, images = source.root / source.scenes[number].image, settings.out / "images"
    if is_outdated(kept, [image], [images / f"{name}{image.suffix}"]):
        found = _probabilities(scene, network, fold_of(number, settings.folds), 2 * settings.size)
        _write(kept, encode_png(np.rint(found * 255).astype(np.uint8)))
    with PIL.Image.open(kept) as file:
        probability = np.asarray(file) / np.float32(255)
    mask = scene.read_unscaled(whole).mask
    mended, verdicts = review(mask, probability, settings.doubt, settings.relabel)
    label = settings.out / "masks" / f"{name}.png"
    label.unlink(missing_ok=True)  # so that a stop cannot leave it beside a newer image
    copy_image(image, images, name, source.reading.side_files)
    _write(label, marked_png(mended))
    return verdicts


@torch.inference_mode()
def _probabilities(
    scene: OpenScene, network: torch.nn.Module, fold: int, side: int
) -> NDArray[np.float32]:
    device = next(network.parameters()).device
    total, views = np.zeros((2, scene.height, scene.width), np.float32)
    for window in cover(scene, side):
        logits = network(torch.from_numpy(scene.read(window).image)[None].to(device), fold)
        total[window.slices] += logits[0, 0].sigmoid().cpu().numpy()
        views[window.slices] += 1
    return total / views


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_bytes(path, content)


def _write_report(
    source: Source,
    verdicts: dict[str, Verdicts],
    skipped: dict[str, str],
    settings: CleaningSettings,
) -> None:
    assert source.legend is not None
    if source.legend.names != BUILDING_CLASSES:
        written = write_class_file(settings.out, source.legend.names)
        for stale in {settings.out / "classes.txt", settings.out / "classes.yaml"} - {written}:
            stale.unlink(missing_ok=True)
    report = {
        "labels": "the source's, with model-labelled corrections",
        "doubt": settings.doubt,
        "relabel": settings.relabel,
        "scenes": {name: verdicts[name]._asdict() for name in sorted(verdicts)},
        "skipped": skipped,
    }
    write_json(settings.out / CLEANING_REPORT, report)
