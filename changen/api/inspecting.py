"""Judging a set's images: `inspect`."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from changen.api.job import job
from changen.common.errors import require
from changen.inspection.settings import InspectSettings

if TYPE_CHECKING:
    from changen.inspection.figures import Figures


@dataclass(frozen=True)
class InspectResult:
    page: Path
    marks: Path  # for `leave_out`
    figures: "Figures"
    faults: dict[str, str]  # what makes the set unfit to train on
    warnings: dict[str, str]
    advice: str | None
    marked: dict[int, tuple[str, ...]]  # the reasons, by the sample's index

    @property
    def ok(self) -> bool:
        return not self.faults

    def as_dict(self) -> dict[str, Any]:
        said = {"faults": self.faults, "warnings": self.warnings, "advice": self.advice}
        files = {"marked": len(self.marked), "page": str(self.page), "marks": str(self.marks)}
        return {"ok": self.ok} | said | asdict(self.figures) | files


@job(InspectSettings)
def inspect(settings: InspectSettings) -> InspectResult:
    """Judge whether a set's images show what its labels say, and write a page of the findings."""
    from changen.common.files.ownership import require_replaceable
    from changen.common.files.remote import is_remote
    from changen.common.files.storage import write_bytes
    from changen.common.pages import is_own_page
    from changen.inspection.choice import Choice
    from changen.shards.marks import are_marks, write_marks

    choice = Choice(settings.folder, settings.n)
    page = settings.out or settings.folder / "inspection.html"
    require(page.suffix.lower() in (".html", ".htm"), f"{page} must end in .html.")
    marks = page.with_suffix(".json")
    require_replaceable(page, is_own_page)
    require_replaceable(marks, are_marks)
    if not is_remote(page):  # now, so that two minutes of judging are not lost to a bad name
        page.parent.mkdir(parents=True, exist_ok=True)
        require(os.access(page.parent, os.W_OK), f"{page.parent} is read-only. Give an --out.")

    from changen.inspection.page import inspection_page
    from changen.inspection.run import inspect_set

    found = inspect_set(choice, settings)
    write_marks(marks, choice.manifest, choice.count, found.marked)
    write_bytes(page, inspection_page(found).encode("utf-8", "backslashreplace"))
    said = found.faults, found.warnings, found.advice
    return InspectResult(page, marks, found.figures, *said, found.marked)
