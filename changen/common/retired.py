"""Models that were once bundled, and how a run that was begun with one gets it from git."""

from pathlib import Path, PurePosixPath
from typing import NamedTuple

from changen.common.errors import ChangenError


class Retired(NamedTuple):
    digest: str  # the start of a generator's fingerprint, or of the SHA-256 of a detector's weights
    commit: str
    folder: str  # below changen/models in that commit
    transformer_of: str = ""  # the model that stored its transformer for it
    renamed: str = ""  # where its successor has the folder's name

    @property
    def name(self) -> str:
        return self.renamed or PurePosixPath(self.folder).name

    def steps(self, flag: str) -> str:
        parts = {self.folder: self.name}
        if self.transformer_of:
            parts[f"{self.transformer_of}/transformer"] = f"{self.name}/transformer"
        commands = "".join(
            f"\n  git archive --prefix={to}/ {self.commit}:changen/models/{stored} | tar -x"
            for stored, to in parts.items()
        )
        return (
            f"In the top folder of a clone of changen's repository, run:{commands}\n"
            f"That makes the folder {self.name}. Repeat your command with {flag} and its path."
        )


# By the flag that names one. Whoever replaces a bundled model adds a row for the old one.
RETIRED = {
    "--model": (
        Retired("16651ff08b8363b3", "a2af3b9", "buildings-1", transformer_of="buildings-2"),
        Retired("11d5fe665ea67c9c", "a2af3b9", "buildings-2"),
        Retired("c862b25f230ed0cb", "a2af3b9", "buildings-3"),
        Retired("5e633b42f8622e3b", "a2af3b9", "contours-1"),
        Retired("ed98403be38fb354", "a2af3b9", "contours-2"),
        Retired("c1241b308c3b92de", "a2af3b9", "contours", renamed="contours-3"),
        Retired("d77204831f030dab", "a2af3b9", "landcover-1"),
        Retired("de1bd23cccfa34a0", "a2af3b9", "landcover", renamed="landcover-2"),
    ),
    "--detector": (
        Retired("23534b5c17da94df", "a2af3b9", "detectors/buildings-1"),
        Retired("cd6db7cef443eeb0", "a2af3b9", "detectors/buildings", renamed="buildings-2"),
        Retired("0fecd38b9665cb8b", "a2af3b9", "detectors/landcover-1"),
        Retired("aa58c5b847fb5688", "a2af3b9", "detectors/landcover", renamed="landcover-2"),
        Retired("700802a120598550", "a2af3b9", "detectors/any-1"),
    ),
}


def refuse_retired(run: Path, begun_with: str | None, given: str | None, flag: str) -> None:
    """Raises if the run was begun with retired weights, and is now given others.

    `begun_with` and `given` are digests, and `flag` is how the command names its model.
    """
    for model in (one for kind in RETIRED.values() for one in kind):
        if str(begun_with).startswith(model.digest) and not str(given).startswith(model.digest):
            raise ChangenError(
                f"{run} was begun with the model {model.name}, which is no longer bundled, and it "
                f"cannot go on with other weights. {model.steps(flag)}"
            )


def refuse_retired_name(name: str, flag: str) -> None:
    """For a name that is no folder."""
    for model in RETIRED[flag]:
        if model.name == name.lower():
            raise ChangenError(f"{model.name} is no longer bundled. {model.steps(flag)}")
