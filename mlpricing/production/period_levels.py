"""From the period that a model's prices stand for to each row's own: index, shock and trend."""

from collections.abc import Mapping, Sequence

import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.data.database import literal
from mlpricing.data.periods import in_time_order
from mlpricing.data.training.adjustments import index_sql, shock_sql
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.production.stored_model import StoredModel
from mlpricing.progress import say, warn


def levels_sql(
    stored: StoredModel, rows: Rows, periods: Sequence[str], data: DataSection
) -> tuple[str, str]:
    """The multipliers on a row's frequency and on its severity.

    They undo the shock and the index. A period on the way to the target takes its share of the
    projection, except for the costs that the index knows. The target takes the projection alone.
    """
    period, frequency, severity = stored.period, "1", "1"
    shares = {at: share for at in periods if (share := period.progress(at))}
    target = period.target if period.target in shares else None
    if stored.basis.effects and periods:
        effects = pd.DataFrame(stored.basis.effects)
        shock = shock_sql(effects, stored.document["shock"].get("by"), data, rows)
        frequency = f"if(period = {literal(target)}, 1, {shock})"
    known = []
    if data.index is not None:
        known = _indexed(data.index, [at for at in periods if at != target], period.base)
        if lacking := [at for at in periods if at not in known and at not in shares]:
            warn(
                f"data.index has no value for {', '.join(lacking)}, so {stored.title} expects the "
                f"costs of {period.base} there. Add one with --set data.index.{lacking[0]}=VALUE."
            )
        if known:
            severity = f"coalesce(1 / {index_sql(data.index, known, period.base)}, 1)"
    by_frequency, by_severity = stored.projection
    if shares and (by_frequency, by_severity) != (1, 1):
        said = ", ".join(f"{at} ({share:.0%})" for at, share in shares.items())
        say(f"{stored.title} expects these shares of its projection to {period.target}: {said}")
    on_frequency = {at: by_frequency**share for at, share in shares.items()}
    on_severity = {at: by_severity**share for at, share in shares.items() if at not in known}
    return f"{frequency} * {_by_period(on_frequency)}", f"{severity} * {_by_period(on_severity)}"


def without_trend(stored: StoredModel, periods: Sequence[str], data: DataSection) -> str:
    """A sentence on the later `periods` for which the model states no trend, if there are any."""
    period = stored.period
    if period.target is not None or not period.fitted:
        return ""
    ordered = in_time_order({*periods, *period.fitted})
    later = [at for at in ordered[max(map(ordered.index, period.fitted)) :] if at in periods]
    indexed = [] if data.index is None else _indexed(data.index, later, period.base)
    if not (later := [at for at in later if at not in (*period.fitted, *indexed)]):
        return ""
    return (
        f"The rows of {', '.join(later)} are compared with the prices of {period.name}, so a gap "
        "may be trend. State it with premium.target_period and its factors, or with data.index."
    )


def _by_period(values: Mapping[str, float]) -> str:
    cases = " ".join(f"WHEN {literal(at)} THEN {literal(value)}" for at, value in values.items())
    return f"CASE period {cases} ELSE 1 END" if values else "1"


def _indexed(index: Mapping[str, float] | str, periods: list[str], base: str | None) -> list[str]:
    """Those of `periods` for which the index has a value."""

    def covers(wanted: list[str]) -> bool:
        try:
            return bool(index_sql(index, wanted, base))
        except InputError:
            if not wanted:
                raise
            return False

    return periods if covers([]) and covers(periods) else [p for p in periods if covers([p])]
