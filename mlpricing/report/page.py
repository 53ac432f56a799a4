"""A report as data, and as one HTML file that works offline. All text in it is escaped."""

import base64
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from mlpricing.progress import warnings_so_far
from mlpricing.report.words import money, readable

# A format spec for amounts of money.
MONEY = "money"


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Lead:
    """One part of the answer that opens a report."""

    title: str
    text: str


@dataclass(frozen=True)
class Notice:
    """A warning that must not be missed."""

    text: str


@dataclass(frozen=True)
class Link:
    """A link to another page of the same output, by its relative path."""

    text: str
    href: str


@dataclass(frozen=True)
class Table:
    """`formats` holds a format spec for a column, such as `.1%`; `heat` colours numbers by size."""

    frame: pd.DataFrame
    caption: str = ""
    formats: Mapping[str, str] = field(default_factory=dict)
    heat: bool = False
    most_rows: int = 200
    # For a column, the relative path that each row links to.
    links: Mapping[str, Sequence[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Chart:
    """A PNG. Its `name` is also its file's, under plots/."""

    name: str
    png: bytes
    caption: str = ""
    # The labels that it shows by their number, from 1.
    key: Sequence[str] = ()
    # For a narrow screen: its panels one by one, or else the whole drawn narrower.
    panels: Sequence[bytes] = ()
    narrow: bytes | None = None


@dataclass(frozen=True, kw_only=True)
class Sketch:
    """A series and its forecast, which the browser draws: there may be thousands.

    The shapes are SVG paths in a box of 300 by 80, whose top is `highest` and bottom `lowest`.
    """

    title: str
    text: str
    history: str
    forecast: str
    band: str
    highest: str
    lowest: str
    first: str
    last: str


@dataclass(frozen=True)
class Gallery:
    """Small charts, as many in a row as the page has room for."""

    blocks: Sequence[Chart | Sketch]
    caption: str = ""


@dataclass(frozen=True)
class Preformatted:
    text: str


@dataclass(frozen=True)
class Details:
    """Blocks that unfold on a click."""

    summary: str
    blocks: Sequence["Block"]
    open: bool = False


Block = Text | Lead | Notice | Link | Table | Chart | Sketch | Gallery | Preformatted | Details


@dataclass(frozen=True)
class Chapter:
    title: str
    blocks: Sequence[Block]
    # Whether only its title shows until it is clicked.
    folded: bool = False


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    sections: Sequence[Chapter]
    # The page that this one is part of.
    parent: Link | None = None


def warnings_section() -> Chapter:
    """All that the run has warned of so far."""
    texts = [
        text[:1].upper() + text[1:] if text.startswith("the ") else text
        for text in warnings_so_far()
    ]
    return Chapter("Warnings", [Notice(text) for text in dict.fromkeys(texts)])


def warnings_lead() -> Lead:
    """Close a report's answer with the count of the warnings that follow it."""
    count = len(warnings_so_far())
    if not count:
        return Lead("What to check", "There is no warning.")
    if count == 1:
        return Lead("What to check", "Read the warning below.")
    return Lead("What to check", f"Read the {count} warnings below.")


def number_text(value: Any, spec: str = "", beside: float = 0.0) -> str:
    """Write a cell: about five significant digits, and nothing for a missing value.

    Money has the decimals that suit the largest amount `beside` it.
    """
    if value is None or value is pd.NA or value is pd.NaT or value != value:
        return ""
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value)
    if spec == MONEY:
        return money(float(value), beside)
    if spec:
        return format(value, spec)
    size = abs(float(value))
    if isinstance(value, Integral) or size >= 10_000 or size.is_integer():
        return f"{value:,.0f}"
    if size < 1e-4:
        return f"{value:.2g}"
    return f"{value:,.{min(5, 4 - math.floor(math.log10(size)))}f}"


def charts_of(page: Page) -> list[Chart]:
    waiting = [block for section in page.sections for block in section.blocks]
    charts = []
    while waiting:
        block = waiting.pop(0)
        if isinstance(block, Details | Gallery):
            waiting += block.blocks
        elif isinstance(block, Chart):
            charts.append(block)
    return charts


def write_page(page: Page, path: Path) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mlpricing.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_spelt_out,
    )
    environment.filters["base64"] = lambda png: base64.b64encode(png).decode()
    environment.filters["width"] = lambda png: int.from_bytes(png[16:20])
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["columns"] = _columns
    environment.filters["rows"] = _rows
    path.write_text(environment.get_template("page.html").render(page=page), encoding="utf-8")


def _spelt_out(value: Any) -> Any:
    """Word the bands in a text. Markup is what a macro gave, whose texts are done."""
    return readable(value) if type(value) is str else value


def _is_number(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def _columns(table: Table) -> list[tuple[str, bool]]:
    return [(str(name), _is_number(column)) for name, column in table.frame.items()]


def _rows(table: Table) -> list[tuple[tuple[str, bool, str, str], ...]]:
    """Give each cell's text, whether it is a number, its colour and its link."""
    shown = table.frame.head(table.most_rows)
    values = shown.select_dtypes("number").stack().dropna() if table.heat else pd.Series()
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)

    def colour(value: Any) -> str:
        if not table.heat or value != value:
            return ""
        share = (value - low) / (high - low) if high - low > 1e-9 * abs(high) else 0.0
        return f"hsl(24 90% {97 - 42 * share:.0f}%)"

    columns = []
    for name, column in shown.items():
        number = _is_number(column)
        spec = table.formats.get(str(name), "")
        # The cells of a heat map are one kind of amount, and otherwise each column's are.
        largest = 0.0
        if spec == MONEY and number and column.notna().any():
            largest = (values if table.heat else column).abs().max()
        texts = [number_text(each, spec, largest) for each in column]
        colours = [colour(each) if number else "" for each in column]
        links = list(table.links.get(str(name), [""] * len(column)))[: len(column)]
        columns.append(list(zip(texts, [number] * len(column), colours, links, strict=True)))
    return list(zip(*columns, strict=True))
