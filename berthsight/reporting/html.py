"""Parts of a self-contained HTML page. Every string is escaped, unless it is an `Html` that was built here."""

from __future__ import annotations

import base64
import hashlib
import html
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

import cv2

from berthsight.files import replacing
from berthsight.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Told apart by readers with any common colour blindness, and readable on white.
BLUE, ORANGE, RED, GREEN, GREY = "#0b6fb0", "#d98200", "#c2301c", "#00875f", "#7a8490"


class Html(str):
    """Markup that is safe to put in a page as it is."""


@dataclass(frozen=True)
class Cell:
    """A table cell that shows `content` and sorts by `value`."""

    content: object
    value: float | None = None
    tone: str | None = None
    """"good", "warn" or "bad"."""


def escape(content: object) -> Html:
    return content if isinstance(content, Html) else Html(html.escape(str(content)))


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element. In attribute names a trailing `_` is dropped and others become `-`; None leaves a thing out."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    if name == "img":
        return Html(f"<img{written}>")
    return Html(f"<{name}{written}>{''.join(escape(child) for child in children if child is not None)}</{name}>")


def section(title: str, *blocks: object) -> Html:
    """A heading and its blocks, of which plain strings become paragraphs."""
    return tag("section", tag("h2", title), *map(_block, blocks))


def _block(block: object) -> object:
    return block if block is None or isinstance(block, Html) else tag("p", block)


def notice(text: str) -> Html:
    return tag("p", text, class_="notice warn")


def tiles(figures: Iterable[tuple[str, str] | tuple[str, str, str | None]]) -> Html:
    """Headline figures, each a label, a value and optionally a tone."""
    boxes = (
        tag("div", tag("b", value, class_=next(iter(tone), None)), tag("span", label))
        for label, value, *tone in figures
    )
    return tag("div", *boxes, class_="tiles")


def table(headers: Sequence[str], rows: Iterable[Sequence[object]], sortable: bool = False) -> Html:
    """Cells are text, numbers, None (a dash), `Html` or `Cell`. A sortable table sorts on a click of a header."""
    head = tag("tr", *(tag("th", tag("button", title) if sortable else title, scope="col") for title in headers))
    body = (tag("tr", *map(_cell, row)) for row in rows)
    whole = tag("table", tag("thead", head), tag("tbody", *body), class_="sortable" if sortable else None)
    return tag("div", whole, class_="scroll")


def _cell(cell: object) -> Html:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        cell = Cell(None) if cell != cell else Cell(f"{cell:.4g}" if isinstance(cell, float) else cell, cell)
    elif not isinstance(cell, Cell):
        cell = Cell(cell)
    return tag("td", "\N{EN DASH}" if cell.content is None else cell.content, data_value=cell.value, class_=cell.tone)


def new_figure(width_in: float = 10.0, height_in: float = 3.6) -> Figure:
    """A matplotlib figure that needs no display and leaves pyplot's state alone."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width_in, height_in), dpi=110, layout="constrained")


def plot(figure: Figure, caption: str) -> Html:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    for axes in figure.axes:
        for side in {"top", "right"} & set(axes.spines):
            axes.spines[side].set_visible(False)
    content = io.BytesIO()
    # `savefig` would lay the figure out and draw it twice.
    FigureCanvasAgg(figure).print_png(content, metadata={"Software": None})
    return _embedded(content.getvalue(), "png", caption)


def picture(image: Array, caption: str) -> Html:
    """A uint8 grey or RGB image, as JPEG."""
    pixels = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_RGB2BGR)
    return _embedded(cv2.imencode(".jpg", pixels, (cv2.IMWRITE_JPEG_QUALITY, 90))[1].tobytes(), "jpeg", caption)


def _embedded(content: bytes, kind: str, caption: str) -> Html:
    image = tag("img", src=f"data:image/{kind};base64,{base64.b64encode(content).decode()}", alt=caption)
    return tag("figure", image, tag("figcaption", caption))


def gallery(pictures: Iterable[Html]) -> Html:
    return tag("div", *pictures, class_="gallery")


def write_page(path: Path, title: str, *blocks: object) -> None:
    """Write one file that fetches nothing and, by its own policy, runs no script but the table sorter."""
    style, script = (resources.files(__package__).joinpath(name).read_text("utf-8") for name in ("page.css", "page.js"))
    allowed = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{allowed}'"
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', title)}<style>{style}</style></head>\n"
        f"<body>{tag('main', tag('h1', title), *map(_block, blocks))}\n<script>{script}</script></body></html>\n"
    )
    with replacing(path) as draft:
        draft.write_bytes(page.encode("utf-8", "replace"))
