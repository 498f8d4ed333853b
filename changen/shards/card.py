"""The card of a set or an export: a README.md that the Hugging Face hub shows and loads data by."""

import hashlib
import json
import logging
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import yaml

from changen.common.credits import BUNDLED_CREDITS, BUNDLED_NAMES
from changen.common.files.ownership import is_signed, open_picture, write_picture
from changen.common.files.remote import is_dir, is_file, read_bytes
from changen.common.files.storage import write_bytes
from changen.common.model_card import CARD_NAME, is_unedited, signed
from changen.shards.licences import licence_keys
from changen.shards.preview import PAIRS_ACROSS, contact_sheet
from changen.shards.sample import Sample

log = logging.getLogger(__name__)

SPARE_NAME, PICTURE_NAME = "README.new.md", "card.jpg"
CARD_FILES = (CARD_NAME, SPARE_NAME, PICTURE_NAME)
SHOWN_TRANSITIONS, SHOWN_SERIES = 12, 2
POWERS_OF_TEN = ("1K", "10K", "100K", "1M", "10M", "100M", "1B", "10B", "100B", "1T")
MARKUP = re.compile(r"[\\`*\[\]<>|~$]|(?<![^\W_])_|_(?![^\W_])|&(?=#?\w+;)|^[-+#=]")
UNSIGNED_CARD = "c067c022a7b7379e"  # the digest of the text that earlier releases filled in

MEMBERS = """\
These are WebDataset shards. `manifest.json` holds the settings and checksums, and `sizes.json` each
shard's count.

| Member | Contents |
|---|---|
| `tK.{image_format}` | Date K, from 1 |
| `tK_mask.png` | Its mask. 255 is ignore |
| `change.png` | From date 1 to 2: 0 unchanged, 1 changed, 255 ignore. `changeK.png`: to date K |
| `json` | The index, the source file and window, and what changed |

Mask values, from 0:

    {classes}
"""


@dataclass(frozen=True)
class Card:
    config: dict[str, Any]  # how the hub finds the files
    count: int
    summary: str
    counted: list[dict[str, Any]]  # shards or splits, each with its `count` and `counts`
    files: str
    licences: list[str]
    credits: list[str]
    makers: list[str]  # from `making_of`

    def text(self, has_picture: bool) -> str:
        front = licence_keys(self.licences) | {
            "task_categories": ["image-segmentation"],
            "tags": ["changen", "change-detection", "remote-sensing", "synthetic"],
            "size_categories": [_size_category(self.count)],
            "configs": [{"config_name": "default"} | self.config],
        }
        licence = "No licence is stated for this data."
        if self.licences:
            licence = f"Licence: {' and '.join(map(plain, self.licences))}"
        parts = [
            f"---\n{yaml.safe_dump(front, sort_keys=False)}---",
            "# Synthetic change data",
            f"{self.summary} The changes are simulated: they did not happen in the places shown.",
            f"![The first samples: their dates, masks and change]({PICTURE_NAME})" * has_picture,
            *_changes(self.counted, self.count),
            "## Files",
            self.files.rstrip(),
            "## Licence and credits",
            licence,
            "The terms of the source's images and labels apply" + ".:"[bool(self.credits)],
            _listed(self.credits),
            *self.makers,
        ]
        return "\n\n".join(filter(None, parts)) + "\n"

    def write(self, folder: Path, earlier: dict[str, Any] | None = None) -> str | None:
        """Beside a README that somebody wrote or edited, it takes another name, which is returned.

        `earlier` is a manifest, by which the card of an earlier release is recognised.
        """
        text = self.text(is_file(folder / PICTURE_NAME))
        content = signed(text.encode(errors="backslashreplace"))
        for name in (one for one in (CARD_NAME, SPARE_NAME) if not is_dir(folder / one)):
            there = b""
            with suppress(FileNotFoundError):
                there = read_bytes(folder / name)
            if not there or is_unedited(there) or (earlier and _is_unsigned_card(there, earlier)):
                if there != content:
                    write_bytes(folder / name, content)
                return name
        return None


def write_set_card(folder: Path, manifest: dict[str, Any]) -> str | None:
    """From the manifest alone, so that no shard is read again."""
    settings, count, shards = manifest["settings"], manifest["count"], manifest["shards"]
    size = sum(one["bytes"] for one in shards)
    told = f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"
    summary = (
        f"Samples: {count:,}, each with {settings['frames']} dates of {settings['size']} px. "
        f"Shards: {len(shards):,}, with {told}."
    )
    if not manifest["complete"]:
        summary += f" The set is unfinished, and will have {settings['n']:,} samples."
    classes = json.dumps(manifest["classes"], ensure_ascii=False)
    card = Card(
        {"data_files": [{"split": "train", "path": "*.tar"}]},
        count,
        summary,
        [one for one in shards if one.get("counts")],
        MEMBERS.format(classes=classes, image_format=settings["image_format"]),
        [manifest["license"]] if manifest.get("license") else [],
        manifest.get("credits", []),
        [making_of(manifest)],
    )
    return card.write(folder, manifest)


def making_of(manifest: dict[str, Any]) -> str:
    """Which method and model made a set, and whom that model owes credit to."""
    settings, name = manifest["settings"], manifest["model"].get("name")
    text = f"changen made the data by the method '{plain(settings.get('method', 'diffusion'))}'."
    if manifest["condition"] == "contours" or settings.get("label_with"):
        text += " The source was model-labelled."
    if not name:
        return text
    usual = BUNDLED_CREDITS if name in BUNDLED_NAMES else ()  # for sets of earlier releases
    text += f" The model '{plain(name)}' painted it"
    if credits := manifest.get("generator_credits", usual):
        return f"{text}, and has these credits:\n\n{_listed(credits)}"
    return f"{text}. changen knows no credits of that model, whose own terms apply."


def warn_of_kept_readme(folder: Path, card: str | None) -> None:
    remedy = f"The new card is {card}." if card else "Move it away to get a new card."
    log.warning("%s was written or edited by hand, and is kept. %s", folder / CARD_NAME, remedy)


def draw_picture(folder: Path, samples: Iterable[Sample], classes: Sequence[str]) -> None:
    """A picture that the user has put there stays."""
    path, rest = folder / PICTURE_NAME, iter(samples)
    try:
        if is_dir(path) or (is_file(path) and not is_signed(open_picture(path))):
            return
    except OSError:
        return
    if shown := list(islice(rest, 1)):
        shown += islice(rest, (PAIRS_ACROSS if len(shown[0].images) == 2 else SHOWN_SERIES) - 1)
        write_picture(path, contact_sheet(shown, classes))


def plain(text: str) -> str:
    """On one line, and such that Markdown shows it as it was typed."""
    text = MARKUP.sub(r"\\\g<0>", " ".join(str(text).split()))
    return re.sub(r"^(\d+)([.)] )", r"\1\\\2", text)


def _listed(lines: Iterable[str]) -> str:
    return "\n".join(f"- {plain(line)}" for line in lines)


def _changes(counted: list[dict[str, Any]], count: int) -> list[str]:
    if not (seen := sum(one["count"] for one in counted)):
        return []
    unchanged = sum(one["counts"]["without_change"] for one in counted)
    pixels: Counter[str] = Counter()
    for one in counted:
        pixels.update(one["counts"]["transitions"])
    text = f"Without any change: {unchanged:,} of {seen:,} ({unchanged / seen:.0%})."
    if seen < count:
        text += " The others were made by an earlier release, which did not count changes."
    rows = sorted((+pixels).items(), key=lambda row: (-row[1], row[0]))
    if rest := rows[SHOWN_TRANSITIONS:]:
        rows[SHOWN_TRANSITIONS:] = [(f"{len(rest)} more", sum(row[1] for row in rest))]
    lines = [f"| {plain(name)} | {area:,} | {area / pixels.total():.1%} |" for name, area in rows]
    head = ["| Transition | Changed pixels | Share |", "|---|--:|--:|"] if rows else []
    return ["## Changes", text, "\n".join(head + lines)]


def _size_category(count: int) -> str:
    power = len(str(count)) - 4
    return "n<1K" if power < 0 else "<n<".join(POWERS_OF_TEN[power : power + 2])


def _is_unsigned_card(card: bytes, manifest: dict[str, Any]) -> bool:
    text = card.decode(errors="replace").replace("\r\n", "\n")
    text = text.replace(f"    {json.dumps(manifest['classes'])}\n", "{classes}\n")
    for form in ("`{method}`", "has {frames} dates of\n{size} px", "tK.{image_format}"):
        text = text.replace(form.format(**{"method": ""} | manifest["settings"]), form)
    return hashlib.sha256(text.encode()).hexdigest().startswith(UNSIGNED_CARD)
