"""Pages that are one file each, and work without a network."""

import base64
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import PIL.Image

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GENERATOR_TAG = b'<meta name="generator" content="changen">'


def is_own_page(path: Path) -> bool:
    with path.open("rb") as file:
        return GENERATOR_TAG in file.read(200)


def render(template: Path, **values: Any) -> str:
    """Every value is escaped, so that names from users' files stay text."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, Path(__file__).parent]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template.name).render(**values)


def picture_uri(pixels: Any, kind: str = "png", quality: int = 90) -> str:
    content = io.BytesIO()
    PIL.Image.fromarray(pixels).save(content, kind, quality=quality)
    return _uri(f"image/{kind}", content.getvalue())


def plot_uri(figure: "Figure") -> str:
    content = io.BytesIO()
    figure.savefig(content, format="svg", metadata={"Date": None})
    return _uri("image/svg+xml", content.getvalue())


def css_colour(colour: tuple[int, int, int]) -> str:
    return "#" + bytes(colour).hex()


def _uri(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
