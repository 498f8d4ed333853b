"""Settings of a set's card, and of `verify`, `preview` and `export`, which read finished sets."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from changen.common.errors import require
from changen.common.files.remote import Folder
from changen.common.settings import MACHINE, NEEDED, NOTHING, Settings, setting

CARD = "The card, README.md"


def _folder() -> Any:
    return setting(NEEDED, "A folder of shards, or its URL.", metavar="DIR", positional=True)


def leave_out_setting() -> Any:
    text = "The .json file of 'changen inspect'. The samples that it marks are left out."
    return setting(None, text, metavar="FILE", recorded=False)


class PublishingSettings(Settings):
    """No sample depends on these, so they may be given later. A run without them keeps them."""

    license: str | None = setting(
        None,
        "The licence of the data, such as cc-by-4.0. The source's licence must allow it.",
        CARD,
        metavar="NAME",
        recorded=False,
    )
    credit: list[str] | None = setting(
        None,
        "Who made the source's images or labels. Give it once for each credit.",
        CARD,
        recorded=False,
    )

    @field_validator("credit")
    @classmethod
    def _without_blanks(cls, credits: list[str] | None) -> list[str] | None:
        require(all(one.strip() for one in credits or ()), "the value is missing.")
        return credits and [one.strip() for one in credits if one.strip().lower() not in NOTHING]

    @property
    def terms(self) -> dict[str, Any]:
        """Those that were given, by their keys in a manifest."""
        given = {"license": self.license, "credits": self.credit}
        return {key: value for key, value in given.items() if value is not None}


class VerifySettings(Settings):
    folder: Folder = _folder()
    quick: bool = setting(False, "Check sums and gaps alone.")
    allow_missing: bool = setting(False, "Pass over finished shards that were moved away.")
    workers: int | None = setting(
        None, "Threads. By default one for each core, up to 8.", MACHINE, least=1
    )


class PreviewSettings(Settings):
    folder: Folder = _folder()
    out: Path | None = setting(None, "The picture. By default DIR/preview.png.", metavar="FILE")
    n: int = setting(8, "How many samples to show.", least=1, most=64)


class ExportSettings(PublishingSettings):
    folder: Folder = _folder()
    out: Path = setting(NEEDED, "Where the folders of PNG files go.", metavar="DIR")
    layout: Literal["levir", "second"] = setting(
        "levir", "LEVIR-CD's A/, B/ and label/, or SECOND's folders with classes."
    )
    split: Literal["train", "val", "test"] = setting("train", "The prefix of the files' names.")
    val_share: float = setting(
        0.0, "The share of the source images to hold out as val.", least=0, below=1
    )
    class_map: Path | None = setting(
        None, "YAML that maps the set's classes to SECOND's.", metavar="FILE"
    )
    leave_out: Path | None = leave_out_setting()

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(not self.val_share or self.split == "train", "--val-share goes with --split train.")
        require(
            self.class_map is None or self.layout == "second",
            "--class-map goes with --layout second.",
        )
        return self
