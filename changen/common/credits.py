"""Whom a generator owes credit to, for the cards of the models and sets that are made with it."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from changen.common.model_card import CARD_NAME, UNKNOWN_DATA, training_record

BUNDLED_NAMES = ("buildings", "contours", "landcover")
# They share a trunk, so each has learned from all of these.
BUNDLED_CREDITS = (
    'Roboflow\'s "Buildings Instance Segmentation", CC BY 4.0 as stated by its uploader',
    "OpenAerialMap, CC BY 4.0, with footprints by OpenStreetMap contributors and HOT mappers, ODbL",
    "OpenEarthMap (Xia et al.), CC BY 4.0 for the regions used, by a third party's copy of its "
    "attribution table",
    "Mohammed Bin Rashid Space Centre (MBRSC), labelled by Humans in the Loop, CC0",
    "NAIP (USDA), as cut by Ventura et al., CC BY 4.0",
)
FRONT_MATTER = re.compile(r"\s*---\n(.*?)\n---[ \t]*\n", re.DOTALL)
STATED = {
    "credits": "",
    "license": "Its licence: ",
    "license_name": "Its licence: ",
    "base_model": "It started from ",
    "datasets": "It learned from ",
}
SECTION = re.compile(
    r"^#+ +(?:training )?(?:data|credit|licen[cs]e|acknowledg|attribution).*\n((?:(?!#).*\n)*)",
    re.IGNORECASE | re.MULTILINE,
)


def model_credits(folder: Path, index: dict[str, Any]) -> list[str]:
    """From a model's index, its card's front matter, and the card's sections on data and credit."""
    path, record = folder / CARD_NAME, training_record(folder)
    card = path.read_text("utf-8-sig", "replace") + "\n" if path.is_file() else ""
    found = [*_stated(index), *_stated(_front_matter(card))]
    for section in SECTION.findall(card.replace(UNKNOWN_DATA, "")):
        found += _statements(section)
    found += _stated({"credits": record.get("credits")})
    if str(record.get("init")).lower() in BUNDLED_NAMES:  # earlier records have no credits
        found += BUNDLED_CREDITS
    return list(dict.fromkeys(found))


def _front_matter(card: str) -> dict[str, Any]:
    try:
        found = FRONT_MATTER.match(card)
        content = found and yaml.load(found[1], yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def _stated(keys: dict[str, Any]) -> Iterator[str]:
    for key, start in STATED.items():
        values = keys[key] if isinstance(keys.get(key), list) else [keys.get(key)]
        yield from (start + one for one in values if one and isinstance(one, str))


def _statements(section: str) -> Iterator[str]:
    """Each paragraph, list item and table row, as plain text."""
    section = re.sub(r"<!--.*?-->|(?m:^\|.*\n\|[-:| ]+$)", "", section)
    section = re.sub(r"\[([^\]]*)\]\((https?://[^)]*)\)", r"\1 (\2)", section)
    section = re.sub(r"\[([^\]]*)\]\([^)]*\)", r"\1", section)  # it leads into the model's folder
    for part in re.split(r"(?m)\n\s*\n|^[-*+] |^\|", section):
        if text := " ".join(part.strip(" |\n").replace(" | ", "; ").split()):
            yield text
