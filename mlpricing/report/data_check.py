"""The data's reconciliation, problems and one-way tables, for `check` and for a run's report."""

from collections.abc import Mapping, Sequence

import pandas as pd

from mlpricing.data.accounting.reconciliation import Summary, counted
from mlpricing.report.charts import GREY, chart, colour, new_figure, short
from mlpricing.report.page import MONEY, Block, Chapter, Chart, Details, Notice, Page, Table, Text

_MONEY = {"exposure": ",.2f", "claims": ",.0f", "cost": ",.2f"}
_ONE_WAY = (
    _MONEY | {"frequency": ",.4f"} | dict.fromkeys(("cost", "severity", "pure_premium"), MONEY)
)
_MOST_PANELS = 24
_OF_ALL_ROWS = Text(
    "These sums are of all rows in use, the test rows too. Each row counts by its weight, if it "
    "has one, and before any other adjustment."
)
_NOT_POOLED = (
    "A table lists the largest levels, and puts the rest on one line only to stay short. Which "
    "levels a fit pools is decided on the training rows, so a warning of pooling has other counts."
)


def summary_section(summary: Summary) -> Chapter:
    """What was read, used and set aside. It shows row numbers, and nothing that a row holds."""
    blocks = _reconciliation(summary)
    if summary.problems:
        blocks.append(Details(f"Problems found: {len(summary.problems)}", _problems(summary)))
    return Chapter("Data", blocks)


def check_page(
    name: str,
    summary: Summary,
    refusal: str | None,
    one_way: Mapping[str, pd.DataFrame],
    benefits: pd.DataFrame | None,
    adjustments: Sequence[str],
    further: Sequence[Chapter] = (),
) -> Page:
    """`adjustments` are sentences, and the `further` chapters follow them."""
    warnings = [Notice(warning) for warning in summary.warnings()]
    verdict: Block = Text("The data can be priced" + (", but see below." if warnings else "."))
    if refusal:
        # Its further lines list the causes, which the table of problems shows.
        verdict = Notice(f"A run would stop: {refusal.splitlines()[0]}")
    sections = [
        Chapter("Reconciliation", [verdict, *warnings, *_reconciliation(summary)]),
        Chapter("Problems", _problems(summary) or [Text("None was found.")]),
    ]
    if adjustments:
        sections.append(Chapter("Adjustments", [*map(Text, adjustments)]))
    sections += further
    if benefits is not None:
        sections.append(Chapter("Benefits", [_OF_ALL_ROWS, _one_way_table("benefit", benefits)]))
    if one_way:
        tables = [
            Details(factor, [_one_way_table(factor, table)]) for factor, table in one_way.items()
        ]
        about = [_OF_ALL_ROWS, Text(_NOT_POOLED)]
        sections.append(Chapter("One-way tables", [*about, _one_way_chart(one_way), *tables]))
    return Page(f"Data check: {name}", "Nothing was fitted.", sections)


def series_page(
    name: str, remarks: Sequence[str], warnings: Sequence[str], series: pd.DataFrame
) -> Page:
    """The check of a forecast or shock experiment."""
    blocks: list[Block] = [*map(Notice, warnings), *map(Text, remarks), Table(series)]
    return Page(f"Data check: {name}", "Nothing was fitted.", [Chapter("Series", blocks)])


def _reconciliation(summary: Summary) -> list[Block]:
    frame = pd.DataFrame(
        [{"": label, **totals.as_dict()} for label, totals in summary.reconciliation()]
    )
    lines = f" The claims came from {summary.claim_lines:,} lines." if summary.claim_lines else ""
    return [
        Table(frame, formats=_MONEY),
        Text(
            "What was read is what is used plus what is set aside. Rows are those of the member "
            f"table.{lines} Share of cost set aside: {summary.share_set_aside:.2%}."
        ),
        *map(Text, summary.assumptions),
    ]


def _problems(summary: Summary) -> list[Block]:
    blocks: list[Block] = []
    for aside, caption in ((True, "Set aside"), (False, "Not set aside")):
        rows = [
            {
                "problem": problem.title,
                "count": counted(problem),
                "of those": problem.among,
                "cost": problem.cost,
                "examples": _examples(problem.examples),
                "note": problem.advice,
            }
            for problem in summary.problems
            if problem.set_aside == aside
        ]
        if rows:
            blocks.append(Table(pd.DataFrame(rows), caption, _MONEY))
    if blocks:
        blocks.append(
            Text(
                "A count is of all the rows or lines that were read, of those in use, or of those "
                "in training, which lack the test rows."
            )
        )
    return blocks


def _examples(places: tuple[str, ...]) -> str:
    """Row numbers after their file, which is named once."""
    by_file: dict[str, list[str]] = {}
    for place in places:
        file, _, row = place.rpartition(" row ")
        by_file.setdefault(file, []).append(row)
    return "; ".join(
        f"{file} {'rows' if rows[1:] else 'row'} {', '.join(rows)}"
        for file, rows in by_file.items()
    )


def _one_way_table(name: str, table: pd.DataFrame) -> Table:
    return Table(table, f"By {name}, of all rows in use", _ONE_WAY)


def _one_way_chart(one_way: Mapping[str, pd.DataFrame]) -> Chart:
    shown = list(one_way.items())[:_MOST_PANELS]
    figure, panels = new_figure(len(shown), columns=2)
    for panel, (name, table) in zip(panels, shown, strict=True):
        places = range(len(table))
        step = 1 + len(table) // 30
        labels = [short(level) for level in table["level"]]
        # The bars go on the panel and the dots on its twin, so that the dots are drawn on top.
        panel.bar(places, table["exposure"], color=GREY)
        crowded = len(labels) * max(map(len, labels)) > 45
        panel.set_xticks(places[::step], labels[::step], rotation=90 * crowded)
        panel.set(title=short(name, 50), ylabel="exposure")
        dots = panel.twinx()
        dots.plot(places, table["pure_premium"], "o", color=colour(0), clip_on=False)
        dots.set_ylim(0, 1.1 * table["pure_premium"].fillna(0).max() or 1)
        dots.set_ylabel("pure premium", color=colour(0), fontsize=9)
        dots.tick_params(colors=colour(0), labelsize=9)
        dots.spines["top"].set_visible(False)
    return chart(
        "one_way",
        figure,
        "Exposure (bars) and actual pure premium (dots) by level, of all rows in use.",
    )
