"""From the period that a model's prices stand for to each row's own: index, shock and trend."""

from collections.abc import Sequence

from mlpricing.config.data import DataSection
from mlpricing.data.database import literal
from mlpricing.data.periods import by_period, in_time_order
from mlpricing.data.training.adjustments import AdjustedRows, index_factors
from mlpricing.production.stored_model import StoredModel
from mlpricing.progress import say, warn


def levels_sql(stored: StoredModel, adjusted: AdjustedRows) -> tuple[str, str]:
    """Give the multipliers on a row's frequency and on its severity.

    They undo the shock and the index. A period on the way to the target takes its share of the
    projection, except for the costs that the index knows. The target takes the projection alone.
    """
    period = stored.period
    shares = {at: share for at in adjusted.periods if (share := period.progress(at))}
    target = period.target if period.target in shares else None
    indexed = {at: 1 / factor for at, factor in adjusted.index.items() if at != target}
    lacking = [at for at in adjusted.periods if at not in indexed and at not in shares]
    if adjusted.data.index is not None and lacking:
        warn(
            f"data.index has no value for {', '.join(lacking)}, so {stored.title} expects the "
            f"costs of {period.base} there. Add one with --set data.index.{lacking[0]}=VALUE."
        )
    by_frequency, by_severity = stored.projection
    if shares and (by_frequency, by_severity) != (1, 1):
        said = ", ".join(f"{at} ({share:.0%})" for at, share in shares.items())
        aim = period.target or "the next year"
        say(f"{stored.title} expects these shares of its projection to {aim}: {said}")
    on_frequency = {at: by_frequency**share for at, share in shares.items()}
    on_severity = {at: by_severity**share for at, share in shares.items()}
    usage = f"if(period = {literal(target)}, 1, {adjusted.usage})"
    return f"{usage} * {by_period(on_frequency)}", by_period(on_severity | indexed)


def without_trend(stored: StoredModel, periods: Sequence[str], data: DataSection) -> str:
    """Name the later `periods` for which the model states no trend, if there are any."""
    period = stored.period
    if period.target is not None or period.trend_lag is not None or not period.fitted:
        return ""
    ordered = in_time_order({*periods, *period.fitted})
    later = [at for at in ordered[max(map(ordered.index, period.fitted)) :] if at in periods]
    indexed = {} if data.index is None else index_factors(data.index, later, period.base)
    if not (later := [at for at in later if at not in (*period.fitted, *indexed)]):
        return ""
    return (
        f"The rows of {', '.join(later)} are compared with the prices of {period.name}, so a gap "
        "may be trend. State it with premium.target_period and its factors, or with data.index."
    )
