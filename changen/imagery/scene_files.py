"""Where a scene's image and labels lie."""

from typing import NamedTuple


class Scene(NamedTuple):
    """Paths are relative to the source's root, with forward slashes."""

    image: str
    labels: str | None = None  # empty for an image that has no objects, and so no file
    archive: tuple[str, int, int] | None = None  # tar, offset and length of an archived image
