"""A contact sheet of a folder's first samples."""

from collections.abc import Sequence
from itertools import chain, islice
from pathlib import Path

import PIL.Image
from PIL import ImageDraw, ImageFont

from changen.common.errors import require
from changen.common.files.ownership import (
    is_signed,
    open_picture,
    require_replaceable,
    write_picture,
)
from changen.common.files.remote import is_remote, names_in
from changen.common.palette import colour_mask
from changen.common.tiles import CHANGE_CLASSES, Image
from changen.shards.manifest import read_manifest
from changen.shards.sample import Sample
from changen.shards.tar import SHARD_NAME, read_shard

MAX_CELL, MAX_DATES = 256, 16
GAP, LABEL_WIDTH, PAIRS_ACROSS = 4, 76, 8

Row = tuple[str, Sequence[Image | None]]


def write_preview(folder: Path, out: Path, count: int) -> None:
    manifest = read_manifest(folder)
    shards = [folder / name for name in names_in(folder) if SHARD_NAME.fullmatch(name)]
    samples = list(islice(chain.from_iterable(map(read_shard, shards)), count))
    require(bool(samples), f"{folder} holds no finished shard yet.")
    require(
        out.suffix.lower() in (".png", ".jpg", ".jpeg", ".webp"),
        f"{out} must end in .png, .jpg or .webp.",
    )
    sheet = contact_sheet(samples, manifest["classes"])
    require_replaceable(out, lambda path: is_signed(open_picture(path)))
    if not is_remote(out):
        out.parent.mkdir(parents=True, exist_ok=True)
    write_picture(out, sheet)


def contact_sheet(samples: list[Sample], classes: Sequence[str]) -> PIL.Image.Image:
    """Pairs stand side by side. Each series has rows of its own, with its dates across."""
    rows: list[Row] = []
    if len(samples[0].images) == 2:
        for start in range(0, len(samples), PAIRS_ACROSS):
            rows += _pair_rows(samples[start : start + PAIRS_ACROSS], classes)
    else:
        for sample in samples:
            rows += _series_rows(sample, classes)
    return labelled_rows(rows, min(MAX_CELL, len(samples[0].images[0])))


def _pair_rows(samples: list[Sample], classes: Sequence[str]) -> list[Row]:
    return [
        ("t1", [sample.images[0] for sample in samples]),
        ("t2", [sample.images[1] for sample in samples]),
        ("t1 mask", [colour_mask(sample.masks[0], classes) for sample in samples]),
        ("t2 mask", [colour_mask(sample.masks[1], classes) for sample in samples]),
        ("change", [colour_mask(sample.changes[0], CHANGE_CLASSES) for sample in samples]),
    ]


def _series_rows(sample: Sample, classes: Sequence[str]) -> list[Row]:
    changes = [colour_mask(change, CHANGE_CLASSES) for change in sample.changes[: MAX_DATES - 1]]
    return [
        (f"sample {sample.facts['index']}", sample.images[:MAX_DATES]),
        ("mask", [colour_mask(mask, classes) for mask in sample.masks[:MAX_DATES]]),
        ("change", [None, *changes]),
    ]


def labelled_rows(rows: list[Row], cell: int) -> PIL.Image.Image:
    pitch, columns = cell + GAP, max(len(pictures) for _, pictures in rows)
    sheet = PIL.Image.new("RGB", (LABEL_WIDTH + columns * pitch, GAP + len(rows) * pitch), "white")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(14)
    for row, (label, pictures) in enumerate(rows):
        top = GAP + row * pitch
        pen.text((GAP, top + cell // 2), label, "black", font, anchor="lm")
        for column, picture in enumerate(pictures):
            if picture is not None:
                shown = PIL.Image.fromarray(picture).resize((cell, cell), PIL.Image.Resampling.BOX)
                sheet.paste(shown, (LABEL_WIDTH + column * pitch, top))
    return sheet
