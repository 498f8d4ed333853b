"""Settings of `changen inspect`."""

from pathlib import Path

from changen.common.files.remote import Folder
from changen.common.settings import (
    NEEDED,
    LowerCase,
    Precision,
    Settings,
    device_setting,
    precision_setting,
    setting,
)


class InspectSettings(Settings):
    folder: Folder = setting(
        NEEDED, "A folder of shards, or its URL.", metavar="SHARDS", positional=True
    )
    out: Path | None = setting(
        None,
        "The page. The list of marked samples goes beside it, ending in .json. By default "
        "SHARDS/inspection.html.",
        metavar="FILE",
    )
    n: int | None = setting(
        None,
        "How many samples to judge. By default as many as take about two minutes on one core.",
        metavar="COUNT",
        least=8,
    )
    reference: Folder | None = setting(
        None,
        "Shards of the same classes, whose real first dates stand in for the set's own. A set "
        "from 'layouts' has none.",
        metavar="SHARDS",
    )
    seed: int = setting(0, "It decides how the judge is fitted.", least=0)
    device: LowerCase = device_setting()
    precision: Precision = precision_setting()
