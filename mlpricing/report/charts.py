"""The look that all charts share."""

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.text import Text as Label

from mlpricing.report.page import Chart

# Okabe and Ito's colours, which stay apart under each kind of colour blindness. Their yellow is too
# pale for a line. Dashes and markers tell lines apart without any colour.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#666666")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "osD^vPX*"
INK = "#1d2733"
GREY = "#b9c2cc"

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    # A fixed place spares Matplotlib a measuring of every tick label.
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def line_style(position: int, joined: bool = True) -> dict[str, Any]:
    """The look of the model at this place in the ranking: a line, or markers alone."""
    style = {"color": colour(position), "zorder": 2.9 - position / 100}
    if joined:
        return style | {"linestyle": _DASHES[position % len(_DASHES)], "lw": 1.3 + (not position)}
    marker = _MARKERS[position % len(_MARKERS)]
    return style | {"linestyle": "", "marker": marker, "mfc": "none", "ms": 6, "mew": 1.4}


def small_figure() -> tuple[Figure, Any]:
    """One panel for a `Gallery`, which reads at the width of a phone."""
    figure, (axes,) = new_figure(width=4.2, height=3.1)
    return figure, axes


def legend(axes: Any) -> None:
    """Name the lines that have a label."""
    # Handed over by name, or Matplotlib would leave out a label that starts with an underscore.
    lines = [
        line
        for line in axes.get_lines()
        if not line.get_label().startswith(("_child", "_nolegend"))
    ]
    axes.legend(lines, [f" {line.get_label()}" for line in lines])


def exposure_bars(axes: Any, places: np.ndarray, exposure: np.ndarray) -> None:
    """Bars that share the axes, and fill the lowest fifth of it, which is cleared for them."""
    low, high = axes.get_ylim()
    axes.set_ylim(low - (high - low) / 4, high)
    axes.set_yticks(
        [tick for tick in axes.get_yticks() if max(0, low - (high - low) / 8) <= tick <= high]
    )
    span = np.ptp(places) or 1.0
    width = max(0.7 * np.diff(places).min(initial=span), span / 60)
    where = axes.get_xaxis_transform()
    heights = exposure / exposure.max() / 5.5
    axes.bar(places, heights, width, color=GREY, alpha=0.6, transform=where, zorder=0)


def new_figure(
    panels: int = 1, columns: int = 3, width: float = 10.5, height: float = 3.0
) -> tuple[Figure, list[Any]]:
    """A figure and its axes in reading order. `height` is that of one row, in inches."""
    columns = min(columns, panels)
    rows = math.ceil(panels / columns)
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(width, height * rows), layout="tight")
        # On its own canvas, a text that the layout has measured is not measured again.
        FigureCanvasAgg(figure)
        return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]


def chart(name: str, figure: Figure, caption: str = "") -> Chart:
    """The figure as a PNG. Its text is drawn as written: a `$` in a level starts no formula."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # A level in a script that the font lacks still shows in the tables.
        warnings.filterwarnings("ignore", "Glyph|Tight layout|Matplotlib currently")
        for axes in figure.axes:
            axes.title.set_fontsize(min(axes.title.get_fontsize(), _STYLE["axes.titlesize"]))
            _lift_legend(axes, figure.get_figwidth() * axes.get_position().width)
        for label in figure.findobj(Label):
            if label.get_text().count("$") > 1 and not label.get_text().startswith("$\\mathdef"):
                label.set_parse_math(False)
        if figure.get_layout_engine():
            # Laying out once, by hand, spares savefig a second drawing.
            figure.tight_layout()
            figure.set_layout_engine(None)
        figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return Chart(name, buffer.getvalue(), caption)


def _lift_legend(axes: Any, inches: float) -> None:
    """Move a legend that was left to find its own place above the axes, where it covers nothing."""
    found = axes.get_legend()
    if found is None or found.get_bbox_to_anchor() is not axes.bbox or not found.texts:
        return
    texts = [text.get_text() for text in found.texts]
    title = found.get_title().get_text()
    columns = min(len(texts), max(1, int(inches / (0.38 + 0.058 * max(map(len, texts))))))
    spacing = {"columnspacing": 0.8, "handletextpad": 0.3, "borderaxespad": 0, "borderpad": 0.1}
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1.01), "ncols": columns}
    axes.legend(found.legend_handles, texts, title=title, fontsize=8, **place, **spacing)
    pad = 8 + 12 * (math.ceil(len(texts) / columns) + bool(title))
    for side in ("left", "center"):
        axes.set_title(axes.get_title(side), loc=side, pad=pad)


def numbered(name: str, place: int) -> str:
    """Name the chart at this place among its like: `name`, `name_2`, `name_3` and so on."""
    return f"{name}_{place + 1}" if place else name


def short(label: object, most: int = 18) -> str:
    text = str(label)
    return text if len(text) <= most else f"{text[: most - 1]}…"


def label_levels(axes: Any, labels: Sequence[str]) -> None:
    """Name the places 0, 1, ... of the x axis, at a slant when they would not fit upright."""
    texts = [short(label, 14) for label in labels]
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    crowded = len(texts) * max(map(len, texts), default=0) > 40
    axes.set_xticks(range(len(texts)), texts, fontsize=7.5, **(slant if crowded else {}))
