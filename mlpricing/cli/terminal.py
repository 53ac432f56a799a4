"""Tables as plain text, the same in a terminal and in a log."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def table_text(frame: "pd.DataFrame") -> str:
    """Numbers align right. A header breaks at its underscores, to keep the table narrow."""
    from mlpricing.report.page import number_text

    headers = [_broken(str(name)) for name in frame.columns]
    columns = []
    for header, (_, values) in zip(headers, frame.items(), strict=True):
        texts = [*[""] * (max(map(len, headers)) - len(header)), *header, *map(number_text, values)]
        align = str.rjust if values.dtype.kind in "iuf" else str.ljust
        columns.append([align(text, max(map(len, texts))) for text in texts])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def _broken(name: str) -> list[str]:
    first, _, last = name.rpartition("_")
    return [first.replace("_", " "), last] if first else [last]
