import math
from typing import TYPE_CHECKING, Annotated

import typer

from mlpricing.cli.options import TrackingUri
from mlpricing.cli.serving_options import Name

if TYPE_CHECKING:
    import pandas as pd


AsJson = Annotated[
    bool, typer.Option("--json", help="Print a JSON list with a record for each row.")
]


# The terminal shows so much of a value that differs. --json gives all of it.
_LONGEST_VALUE = 45


def compare(
    name: Name,
    diff: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="RUN_A RUN_B", help="Show how two runs differ, and their paired gap."),
    ] = None,
    as_json: AsJson = False,
    tracking_uri: TrackingUri = None,
) -> None:
    """Rank the models of all an experiment's runs, and show which share data and folds."""
    from mlpricing.cli.terminal import table_text
    from mlpricing.commands import compare as task

    table = task.compare(name, diff=diff, tracking_uri=tracking_uri)
    if as_json:
        print(records_json(table))
        return
    if diff:
        print(_differences_text(table))
        return
    serving = table.pop("production")
    del table["model_id"]
    table["model"] = table["model"].mask(serving, table["model"] + " *")
    print(table_text(table.dropna(axis=1, how="all").rename(columns={"run_id": "run"})))
    if table["folds"].nunique() == table["data"].nunique() == 1:
        print("\nAll were scored on the same data and folds.")
    else:
        print("\nRuns with the same letter share those data or folds.")
    if table["gap_lower"].notna().any():
        print("A gap is the loss above the best. If its 95% interval holds 0, the two tie.")
    if serving.any():
        print("* is in production.")


def _differences_text(table: "pd.DataFrame") -> str:
    from mlpricing.cli.terminal import table_text

    score = table.iloc[-1]
    listed = table.iloc[:-1][["kind", "key", "first", "second"]].fillna("(none)")
    for side in ("first", "second"):
        listed[side] = [_shortened(str(value)) for value in listed[side]]
    lines = [table_text(listed), ""]
    if same := [kind for kind in ("key", "data", "code") if kind not in set(listed["kind"])]:
        names = [f"{kind}s" if kind == "key" else kind for kind in same]
        lines.append(f"They have the same {', '.join(names)}.")
    figures = " and ".join("none" if x is None else f"{x:.6g}" for x in score[["first", "second"]])
    lines.append(f"{score['key']}: {figures}.")
    if math.isnan(score["gap"]):
        lines.append("They were scored on other rows, folds or cells, so there is no paired gap.")
    elif math.isnan(score["gap_lower"]):
        lines.append(f"The second's differs by {score['gap']:+.4g}. They kept no paired losses.")
    else:
        verdict = "a tie" if score["gap_lower"] <= 0 <= score["gap_upper"] else "beyond chance"
        lines.append(
            f"The second's differs by {score['gap']:+.4g} (95% interval {score['gap_lower']:+.4g} "
            f"to {score['gap_upper']:+.4g}): {verdict}."
        )
    return "\n".join(lines)


def _shortened(text: str) -> str:
    """Keep both ends of a long value, since two paths differ at the end."""
    half = _LONGEST_VALUE // 2
    return text if len(text) <= _LONGEST_VALUE else f"{text[:half]}…{text[-half:]}"


def records_json(table: "pd.DataFrame") -> str:
    """Figures keep every digit, and one that does not exist is null."""
    import json

    finite = table.replace([math.inf, -math.inf], math.nan)
    records = finite.astype(object).where(finite.notna(), None).to_dict("records")
    return json.dumps(records, indent=2)
