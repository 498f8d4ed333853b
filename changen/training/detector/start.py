"""The detector that `--init` names."""

from pathlib import Path

from changen.common.errors import require
from changen.common.files.storage import sha256_of
from changen.common.retired import RETIRED, refuse_retired
from changen.detectors.networks.trained import (
    CONFIG_NAME,
    WEIGHTS_NAME,
    find_detector,
    read_config,
)
from changen.training.resuming import CHECKPOINT_NAME, INIT_WEIGHTS, read_record


def init_note(name: str | None, out: Path) -> dict[str, str]:
    """For the run's record. A run goes on only from the weights that it was begun with."""
    record = read_record(out)
    begun_with = record.get(INIT_WEIGHTS)
    has_own_weights = (out / CHECKPOINT_NAME).is_file() and (out / CONFIG_NAME).is_file()
    if name is None or (has_own_weights and name == record.get("init")):
        return {INIT_WEIGHTS: begun_with} if begun_with else {}
    if begun_with is None and record.get("init") == "buildings":
        begun_with = RETIRED["--detector"][0].digest  # the first release noted none
    folder = find_detector(name)
    read_config(folder)
    given = sha256_of(folder / WEIGHTS_NAME)
    refuse_retired(out, begun_with, given, "--init")
    require(
        given.startswith(begun_with or ""),
        f"{out} was begun from other weights than those of {name}. Choose another --out.",
    )
    # The same weights may lie elsewhere by now.
    return {INIT_WEIGHTS: given} | ({"init": record["init"]} if begun_with else {})
