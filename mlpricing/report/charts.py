"""The look that all charts share."""

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.text import Text as Label

from mlpricing.report.page import Chart

COLOURS = ("#1f5fa8", "#e07b20", "#2e9462", "#b8405e", "#7a5bb0", "#1a9cb0", "#8a6d3b", "#c06fb0")
INK = "#1d2733"
GREY = "#b9c2cc"

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def new_figure(
    panels: int = 1, columns: int = 3, width: float = 10.5, height: float = 3.0
) -> tuple[Figure, list[Any]]:
    """A figure and its axes in reading order. `height` is that of one row, in inches."""
    columns = min(columns, panels)
    rows = math.ceil(panels / columns)
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(width, height * rows), layout="tight")
        return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]


def chart(name: str, figure: Figure, caption: str = "") -> Chart:
    """The figure as a PNG. Its text is drawn as written: a `$` in a level starts no formula."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # A level in a script that the font lacks still shows in the tables.
        warnings.filterwarnings("ignore", "Glyph|Tight layout|Matplotlib currently")
        for label in figure.findobj(Label):
            if label.get_text().count("$") > 1 and not label.get_text().startswith("$\\mathdef"):
                label.set_parse_math(False)
        if figure.get_layout_engine():
            # Laying out once, by hand, spares savefig a second drawing.
            figure.tight_layout()
            figure.set_layout_engine(None)
        figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return Chart(name, buffer.getvalue(), caption)


def short(label: object, most: int = 18) -> str:
    text = str(label)
    return text if len(text) <= most else f"{text[: most - 1]}…"


def label_levels(axes: Any, labels: Sequence[str]) -> None:
    """Name the places 0, 1, ... of the x axis, at a slant when they would not fit upright."""
    texts = [short(label, 14) for label in labels]
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    crowded = len(texts) * max(map(len, texts), default=0) > 40
    axes.set_xticks(range(len(texts)), texts, fontsize=7.5, **(slant if crowded else {}))
