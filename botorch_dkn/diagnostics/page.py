"""The parts of a self-contained HTML page. Users' text stays text in all of them."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from botorch_dkn._util import exclusive, printable

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: white; overflow-wrap: anywhere }
.verdict { font-size: 1.15rem; padding: .8rem 1rem; border-left: .4rem solid; background: #f4f4f4 }
.yes { border-color: #2a7d3b } .unclear { border-color: #c98a00 } .no { border-color: #b3261e }
table { border-collapse: collapse } th, td { padding: .25rem .8rem; border-bottom: 1px solid #ddd }
div { overflow-x: auto; margin: 1rem 0 } table { overflow-wrap: normal }
th:first-child { text-align: left } th, td { text-align: right; font-variant-numeric: tabular-nums }
.date { color: #555; margin-top: -.8rem }
.goal { font-size: 1.15rem; font-weight: 600 } .gain { margin: .3rem 0 }
section { display: flex; flex-wrap: wrap; gap: 0 2.5rem; align-items: start }
.trials { font-size: .85rem } .trials th, .trials td { padding: .15rem .45rem; max-width: 24ch }
.trials td, .trials thead th { overflow-wrap: break-word } thead th { vertical-align: bottom }
@media print { body { font-size: 10pt; margin: 0 } div { overflow: visible }
               tr, img { break-inside: avoid } h2 { break-after: avoid } img { width: 48% } }
img { max-width: 100%; vertical-align: top } @media screen { img { width: 30rem } }
pre { background: #f4f4f4; padding: 1rem; white-space: pre-wrap }
"""


def escape(text: str) -> str:
    """Users' text as inert HTML."""
    return html.escape(printable(text))


def png(figure: Figure) -> bytes:
    """A figure as a picture, drawn without a window."""
    picture = io.BytesIO()
    with exclusive(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page has the same names as text
        figure.set_dpi(130)
        FigureCanvasAgg(figure).print_png(picture)  # `savefig` would draw it twice
    return picture.getvalue()


def page(title: str, body: list[str]) -> str:
    """A whole page. `title` is text, and `body` is HTML."""
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    start = f'<!doctype html><html lang="en"><head>{head}</head><body><h1>{escape(title)}</h1>'
    return "\n".join([start, *body, "</body></html>"])


def table(header: Sequence[str], rows: Sequence[Sequence[str]], style: str = "") -> str:
    """Rows of text, each headed by its first cell."""
    names = (escape(cell).replace("_", "_<wbr>") if style else escape(cell) for cell in header)
    head = "".join(f"<th>{name}</th>" for name in names)
    lines = [
        f"<tr><th>{escape(name)}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for name, *cells in rows
    ]
    return (
        f'<div><table class="{style}"><thead><tr>{head}</tr></thead>{"".join(lines)}</table></div>'
    )


def image(plot: Callable[..., object], description: str, rows: int = 1) -> str:
    """What `plot` draws on `rows` axes."""
    figure = Figure((5.4, 1.2 + 2.3 * rows), layout="constrained")
    plot(ax=figure.subplots(rows, sharex=True))
    _gather_legends(figure)
    data = base64.b64encode(png(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _gather_legends(figure: Figure) -> None:
    """Makes one legend above the axes, where it hides nothing."""
    entries: dict[str, Artist] = {}
    for ax in figure.axes:
        if (legend := ax.get_legend()) is not None:
            pairs = zip(legend.get_texts(), legend.legend_handles, strict=True)
            handles, labels = ax.get_legend_handles_labels()
            entries |= {text.get_text(): handle for text, handle in pairs if handle is not None}
            entries |= dict(zip(labels, handles, strict=True))
            legend.remove()
    if entries:
        style: dict[str, Any] = {"ncols": 2, "frameon": False, "fontsize": "small"}
        figure.legend(entries.values(), entries.keys(), loc="outside upper center", **style)
