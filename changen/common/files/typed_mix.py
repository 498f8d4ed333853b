"""`--mix`: reads the shares that a user has typed."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from changen.common.errors import ChangenError, require
from changen.common.files.typed_text import PLAIN_SPACES, parse_number, plain_name

UNCHANGED, ANY = "unchanged", "any"
EXAMPLE = "'40% vegetation to building, 20% to water, 30% unchanged'"
NUMBER = r"(?:\d+(?:[.,]\d+)?|\.\d+) ?%?"
FORMS = (
    rf"(?P<share>{NUMBER})(?: *[=:] *| +|(?<=%))(?:of (?:the )?(?:pairs|samples) )?(?P<what>.+)",
    rf"(?P<what>.+?)(?: *[=:] *| +)(?P<share>{NUMBER})",
)
# A comma parts two entries, unless it follows a lone 0, or has digits and a % after it.
BETWEEN = r"[;\n]|(?<!\b0),(?:(?<!\d,)|(?!\d+ ?%))|,(?!\d)| and "
LONGEST = 4000


def parse_mix(given: Any) -> dict[str, float]:
    """From text, a list of entries or a mapping. Keys are 'A to B' and 'unchanged', in order."""
    shares: dict[str, float] = {}
    for what, share in _entries(given):
        key = _key(what)
        require(key not in shares, f"'{key}' is given twice.")
        shares[key] = parse_number(share)
        require(0 <= shares[key] <= 1, f"{share} is no share. Write 40% or 0.4.")
    require(bool(shares), f"it is empty. Write it as {EXAMPLE}.")
    total = sum(shares.values())
    require(total <= 1 + 1e-6, f"the shares add up to {total * 100:g}%, which is more than all.")
    return {key: round(shares[key], 9) for key in sorted(shares)}


def _entries(given: Any) -> Iterator[tuple[str, str]]:
    if isinstance(given, Mapping):
        yield from ((str(what), str(share)) for what, share in given.items())
        return
    text = ";".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
    require(len(text) <= LONGEST, f"it is longer than {LONGEST:,} characters.")
    for entry in re.split(BETWEEN, text.translate(PLAIN_SPACES).lower()):
        if entry := " ".join(entry.split()):
            found = next(filter(None, (re.fullmatch(form, entry) for form in FORMS)), None)
            if not found:
                raise ChangenError(f"'{entry}' has no share. Write it as {EXAMPLE}.")
            yield found["what"], found["share"]


def _key(what: str) -> str:
    if plain_name(what) in (UNCHANGED, "no_change", "without_change"):
        return UNCHANGED
    ends = re.split(
        r"[-=]?>|→|(?:^|[\s_-])to(?:[\s_-]|$)", what.strip().lower().removeprefix("from ")
    )
    require(
        len(ends) == 2, f"'{what}' is neither 'unchanged' nor a transition such as 'tree to water'."
    )
    return " to ".join(plain_name(one).replace("*", "") or ANY for one in ends)
