"""A licence as people type it, in the words of the Hugging Face hub, which refuses any others."""

import re
from collections.abc import Sequence
from typing import Any

CREATIVE_COMMONS = {
    "by": ("2.0", "2.5", "3.0", "4.0"),
    "by-sa": ("3.0", "4.0"),
    "by-nd": ("4.0",),
    "by-nc": ("2.0", "3.0", "4.0"),
    "by-nc-sa": ("2.0", "3.0", "4.0"),
    "by-nc-nd": ("3.0", "4.0"),
}
HUB_NAMES = (
    *(f"cc-{kind}-{one}" for kind, versions in CREATIVE_COMMONS.items() for one in versions),
    *("cc0-1.0", "odbl", "odc-by", "pddl", "etalab-2.0", "c-uda", "openrail", "openrail++"),
    *("cdla-sharing-1.0", "cdla-permissive-1.0", "cdla-permissive-2.0", "creativeml-openrail-m"),
    *("apache-2.0", "mit", "bsd-2-clause", "bsd-3-clause", "gpl-2.0", "gpl-3.0", "agpl-3.0"),
    *("lgpl-3.0", "mpl-2.0", "eupl-1.1", "unlicense", "unknown", "other"),
)


def _bare(name: str) -> str:
    """'CC BY 4.0', 'cc-by-4' and 'CC_BY_4.0' are one name, and so are 'ODbL 1.0' and 'odbl'."""
    name = re.sub(r"^(cc0|odbl|odc.by|pddl)[ -]v?1\.0$", r"\1", name.lower().strip())
    return re.sub(r"\.0$|[^a-z\d.+]", "", name)


def licence_keys(typed: Sequence[str]) -> dict[str, Any]:
    """For a card's front matter. A licence that the hub does not list is 'other', with its name."""
    listed = {_bare(name): name for name in HUB_NAMES}
    names = list(dict.fromkeys(listed.get(_bare(one), "other") for one in typed))
    keys: dict[str, Any] = {"license": names if len(names) > 1 else names[0]} if names else {}
    if own := next((one for one in typed if _bare(one) not in listed), None):
        is_link = bool(re.fullmatch(r"https?://\S+", own))
        slug = "" if is_link else re.sub(r"[^a-z\d.]+", "-", own.lower()).strip("-.")
        keys |= {"license_name": slug or "custom"} | ({"license_link": own} if is_link else {})
    return keys
