"""A run as a notebook shows it."""

import base64
from collections.abc import Sequence
from html import escape
from pathlib import Path

import pandas as pd

from mlpricing.report.grid import leaderboard_chart, with_swept_text
from mlpricing.report.page import number_text

_MOST_LINES = 30


def notebook_view(
    leaderboard: pd.DataFrame,
    headline: Sequence[str],
    swept: Sequence[str],
    warnings: Sequence[str],
    folder: Path,
) -> str:
    """HTML of the leaderboard, its chart and the warnings. Of a grid, the chart has group 1."""
    first = leaderboard[leaderboard["group"] == 1] if swept else leaderboard
    drawn = leaderboard_chart(first, headline[0], swept)
    report = folder / "report.html"
    place = f"Report: <code>{escape(str(report))}</code>" if report.exists() else ""
    shown = main_columns(leaderboard, headline, swept).map(number_text)
    picture = base64.b64encode(drawn.png).decode()
    parts = [
        shown.to_html(index=False, border=0, max_rows=_MOST_LINES),
        f'<img src="data:image/png;base64,{picture}" alt="{escape(drawn.caption)}">',
        f"<p>{escape(drawn.caption)}</p>",
        f"<p>{place}</p>",
        *(f"<p><b>Warning:</b> {escape(text)}</p>" for text in warnings),
    ]
    # Without the classes, a notebook would read the text between two `$` as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def main_columns(
    leaderboard: pd.DataFrame, headline: Sequence[str], swept: Sequence[str]
) -> pd.DataFrame:
    """The leaderboard as it is shown at a glance."""
    group = ["group"] if swept and leaderboard["group"].nunique() > 1 else []
    shown = with_swept_text(leaderboard[[*group, "model", *swept, *headline]], swept)
    return shown.dropna(axis=1, how="all")
