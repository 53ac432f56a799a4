"""Whether two models mean the same by a price: the same unit of exposure, for the same members."""

from typing import Any

from mlpricing.config.data import DataSection
from mlpricing.errors import InputError
from mlpricing.scoring.headers import bare_name
from mlpricing.tasks.production.checks import Check
from mlpricing.tasks.production.observed_rows import ObservedRows

# Two definitions of exposure are one when their totals differ by no more than this share.
_SAME_EXPOSURE = 0.02


def unlike_exposure(experience: ObservedRows) -> list[Check]:
    """Prices are per unit of exposure, so they compare only where the two models' units agree."""
    ours, theirs = (model.experiment(experience.here).data.exposure for model in experience.models)
    in_years = not any(isinstance(each, str | float | int) for each in (ours, theirs))
    if in_years or ours == theirs:
        return []
    defined = " and ".join(
        f"{model.title} {_exposure_text(own)}"
        for model, own in zip(experience.models, (ours, theirs), strict=True)
    )
    defined = f"the two define exposure differently: {defined}"
    try:
        ratio = experience.portfolio.summary.used.exposure / experience.total_exposure(theirs)
    except InputError:
        return [Check("exposure", None, f"{defined}. These rows do not have both.")]
    if abs(ratio - 1) <= _SAME_EXPOSURE:
        return []
    detail = (
        f"{defined}. The same rows have {ratio:.3g} times as much of the first, so their prices "
        "are in different units, and every caller of the model would have to change too."
    )
    return [Check("exposure", False, detail)]


def _exposure_text(exposure: Any) -> str:
    if isinstance(exposure, str):
        return f"by the column {exposure!r}"
    return f"as {exposure:g} a row" if isinstance(exposure, float | int) else "in years of cover"


def narrower_scope(experience: ObservedRows) -> list[Check]:
    """The gate reads the candidate's rows alone, and production may price others too."""
    ours, theirs = (_chosen(model.experiment(experience.here).data) for model in experience.models)
    if not (columns := [column for column, kept in ours.items() if theirs.get(column) != kept]):
        return []
    detail = (
        f"its data.where chooses by {', '.join(columns)}, unlike production's. Members that it "
        "leaves out would get prices that were neither fitted nor checked for them."
    )
    return [Check("scope", None, detail)]


def _chosen(data: DataSection) -> dict[str, Any]:
    period = bare_name(data.period or "")
    return {name: kept for name, kept in (data.where or {}).items() if bare_name(name) != period}
