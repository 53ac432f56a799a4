"""The look that all charts share."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.rcsetup import cycler
from matplotlib.text import Text as Label
from matplotlib.ticker import AutoLocator, FixedLocator
from matplotlib.transforms import Bbox
from PIL import Image

from mlpricing.report.page import Chart
from mlpricing.report.words import readable

# Okabe and Ito's colours, which stay apart under each kind of colour blindness. Their yellow is too
# pale for a line. Dashes and markers tell lines apart without any colour.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#666666")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "osD^vPX*"
INK = "#1d2733"
GREY = "#b9c2cc"

# In inches of 100 pixels. A phone shows 376, and text that shrinks by over a third is too small.
_WIDEST_ON_A_PHONE = 5.6
_NARROW_WIDTH = 4.4
_LINE_INCHES = 0.16
_PANEL_MARGIN = 6
_SLANT: Any = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
# How `short` marks a label's head and its whole for `chart`, in letters of private use.
_CUT = re.compile("\ue000(.*?)\ue001(.*?)\ue002", re.DOTALL)
_ROOM_OF_A_NUMBER = len(" [1]")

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
        figure = Figure(figsize=(width, height * rows), dpi=100, layout="tight")
        # On its own canvas, a text that the layout has measured is not measured again.
        FigureCanvasAgg(figure)
        return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]


def chart(name: str, figure: Figure, caption: str = "") -> Chart:
    """Draw the figure as a PNG, and in a form that reads on a phone.

    Its text is drawn as written: a `$` in a level starts no formula.
    """
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Tight layout|Matplotlib currently")
        key = _number_long_labels(figure)
        for axes in figure.axes:
            axes.title.set_fontsize(min(axes.title.get_fontsize(), _STYLE["axes.titlesize"]))
            _lift_legend(axes, figure.get_figwidth() * axes.get_position().width)
        for label in figure.findobj(Label):
            if label.get_text().count("$") > 1 and not label.get_text().startswith("$\\mathdef"):
                label.set_parse_math(False)
        is_laid_out = figure.get_layout_engine() is None
        figure.set_layout_engine(None)
        if not is_laid_out:
            figure.tight_layout()
        whole = _drawn(figure)
        panels = [_png(whole.crop(box)) for box in _panel_boxes(figure)]
        narrow = None
        if not panels and figure.get_figwidth() > _WIDEST_ON_A_PHONE and figure.axes[0].axison:
            narrow = _png(_narrowed(figure))
    return Chart(name=name, png=_png(whole), caption=caption, key=key, panels=panels, narrow=narrow)


def _drawn(figure: Figure) -> Image.Image:
    canvas = (
        figure.canvas if isinstance(figure.canvas, FigureCanvasAgg) else FigureCanvasAgg(figure)
    )
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _png(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "png")
    return buffer.getvalue()


def _panel_boxes(figure: Figure) -> list[tuple[int, int, int, int]]:
    """Find the pixels of each panel, where several stand side by side and could wrap."""
    places = [axes.get_subplotspec() for axes in figure.axes]
    if figure.legends or not any(place and place.colspan.start for place in places):
        return []
    boxes: dict[Any, list[Any]] = {}
    for place, axes in zip(places, figure.axes, strict=True):
        if axes.get_visible():
            boxes.setdefault(place and place.num1, []).append(axes.get_tightbbox())
    width, height = figure.bbox.size
    found = []
    for own in boxes.values():
        left, low, right, high = Bbox.union(own).padded(_PANEL_MARGIN).extents
        found.append((max(left, 0), max(height - high, 0), min(right, width), height - max(low, 0)))
    return [(int(left), int(top), int(right), int(bottom)) for left, top, right, bottom in found]


def _narrowed(figure: Figure) -> Image.Image:
    """Draw a figure of one column again, as wide as a phone."""
    height = figure.get_figheight()
    for axes in figure.axes:
        if isinstance(axes.yaxis.get_major_locator(), FixedLocator):
            names = [textwrap.fill(own.get_text(), 24) for own in axes.get_yticklabels()]
            lines = max((own.count("\n") + 1 for own in names), default=1)
            axes.set_yticks(axes.get_yticks(), names)
            height = max(height, 1 + _LINE_INCHES * lines * len(names))
        axes.set_xlabel(textwrap.fill(axes.get_xlabel(), 40))
        axes.title.set_text(textwrap.fill(axes.get_title(), 40))
        if isinstance(axes.xaxis.get_major_locator(), AutoLocator):
            axes.locator_params("x", nbins=4)
        elif sum(len(own.get_text()) + 2 for own in axes.get_xticklabels()) > 48:
            for own in axes.get_xticklabels():
                own.set(**_SLANT)
        _lift_legend(axes, _NARROW_WIDTH - 1, again=True)
    figure.set_size_inches(_NARROW_WIDTH, height + 0.3)
    figure.tight_layout()
    return _drawn(figure)


def _number_long_labels(figure: Figure) -> list[str]:
    """Put a number for each label that is too long, or that the font lacks, and list those."""
    key: list[str] = []

    def numbered_label(head: str, whole: str) -> str:
        if whole not in key:
            key.append(whole)
        return f"{head}[{key.index(whole) + 1}]"

    def shown(text: str) -> str:
        text = readable(_CUT.sub(lambda cut: numbered_label(cut[1], cut[2]), text), brief=True)
        return text if _is_drawable(text) else numbered_label("", text)

    for axis in (own for axes in figure.axes for own in (axes.xaxis, axes.yaxis)):
        # Labels that were given by name are set anew at each drawing.
        if isinstance(axis.get_major_locator(), FixedLocator):
            given = [label.get_text() for label in axis.get_ticklabels()]
            if (texts := [shown(text) for text in given]) != given:
                axis.set_ticks(axis.get_majorticklocs(), texts)
    for label in figure.findobj(Label):
        label.set_text(shown(label.get_text()))
    return key


def _is_drawable(text: str) -> bool:
    if text.isascii():
        return True
    font = get_font(findfont(FontProperties()))
    return all(letter.isspace() or font.get_char_index(ord(letter)) for letter in text)


def _lift_legend(axes: Any, inches: float, again: bool = False) -> None:
    """Move a legend that was left to find its own place above the axes, where it covers nothing."""
    found = axes.get_legend()
    if found is None or not found.texts:
        return
    if found.get_bbox_to_anchor() is not axes.bbox and not again:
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
    """Give a label for a chart. Of one that is too long, the key below the chart has the whole."""
    whole = _CUT.sub(r"\2", str(label))
    text = readable(whole, brief=True)
    if _is_drawable(text) and len(text) <= most + _ROOM_OF_A_NUMBER:
        return text
    head = f"{text[: most - 1]}… " if _is_drawable(text[:most]) else ""
    return f"\ue000{head}\ue001{readable(whole)}\ue002"


def label_levels(axes: Any, labels: Sequence[str]) -> None:
    """Name the places 0, 1, ... of the x axis, at a slant when they would not fit upright."""
    texts = [short(label, 14) for label in labels]
    longest = max((len(_CUT.sub(r"\1[1]", text)) for text in texts), default=0)
    crowded = len(texts) * longest > 40
    axes.set_xticks(range(len(texts)), texts, fontsize=7.5, **(_SLANT if crowded else {}))
