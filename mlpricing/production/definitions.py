"""Whether a candidate and production mean the same by exposure, by cost and by their members.

The gate reads the rows as the candidate defines them, so it would not see such a change by itself.
"""

from typing import Any

from mlpricing.config.claims_file import ClaimsFile
from mlpricing.config.data import DataSection
from mlpricing.data.derived.completion import complete
from mlpricing.data.training.loading import read_portfolio
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.production.checks import Check
from mlpricing.production.observed_rows import ObservedRows
from mlpricing.progress import silenced
from mlpricing.scoring.values.headers import bare_name

# Two definitions are one when their totals differ by no more than this share.
_SAME_TOTAL = 0.02
# The keys of `data` that decide what a member's cost is.
_COST_KEYS = ("cost", "benefits", "claims_file", "weight")
# These follow the cost's keys, since the schema ties them together.
_COUNT_KEYS = ("claims", "count")
# These change with every extract of claims, and with them its meaning does not.
_DAYS = ("as_of", "since", "until")


def unlike_definitions(observed: ObservedRows) -> list[Check]:
    """Make a check of each definition that differs. Alike ones make none."""
    ours, theirs = (model.experiment(observed.here).data for model in observed.models)
    checks = _unlike_exposure(observed, ours.exposure, theirs.exposure)
    if all(check.passed is not False for check in checks):
        checks += _unlike_cost(observed, theirs)
    return checks + _narrower_scope(ours, theirs)


def _unlike_exposure(observed: ObservedRows, ours: Any, theirs: Any) -> list[Check]:
    """Compare the units of exposure. Prices in two units do not compare."""
    in_years = not any(isinstance(each, str | float | int) for each in (ours, theirs))
    if in_years or ours == theirs:
        return []
    defined = " and ".join(
        f"{model.title} {_exposure_text(own)}"
        for model, own in zip(observed.models, (ours, theirs), strict=True)
    )
    defined = f"the two define exposure differently: {defined}"
    try:
        ratio = observed.portfolio.summary.used.exposure / observed.total_exposure(theirs)
    except InputError:
        return [Check("exposure", None, f"{defined}. These rows do not have both.")]
    if abs(ratio - 1) <= _SAME_TOTAL:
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


def _unlike_cost(observed: ObservedRows, theirs: DataSection) -> list[Check]:
    """Count the same members' cost as production would, where its keys differ."""
    ours = observed.data
    keys = {key: getattr(theirs, key) for key in (*_COST_KEYS, *_COUNT_KEYS)}
    keys["claims_file"] = _on_our_extracts(theirs.claims_files, ours.claims_files) or None
    alike = ours.model_copy(update=keys)
    if not (changed := _changed_keys(ours, alike)):
        return []
    differs = f"it counts cost unlike production, by data.{', data.'.join(changed)}"
    try:
        with silenced():
            ratio = _mean_cost(observed.views[0]) / _mean_cost(_rows_of(observed, alike))
    except (InputError, ZeroDivisionError) as error:
        return [Check("cost", None, f"{differs}, and these rows cannot show by how much: {error}")]
    if abs(ratio - 1) <= _SAME_TOTAL:
        return []
    detail = f"{differs}. The same members have {ratio:.3f} times as much cost by its keys"
    completes = all(key.endswith((".paid", ".date", ".as_of")) for key in changed)
    if completes and observed.completion and ratio > 1:
        return [Check("cost", None, f"{detail}, since it adds the claims that are not yet paid.")]
    return [Check("cost", False, f"{detail}, so the two are not prices of the same thing.")]


def _on_our_extracts(
    theirs: tuple[ClaimsFile, ...], ours: tuple[ClaimsFile, ...]
) -> tuple[ClaimsFile, ...]:
    """Point production's claims files at the candidate's: by their path, and else in order."""
    paths = [_dumped(file)["path"] for file in theirs]
    others = [file for file in ours if _dumped(file)["path"] not in paths]
    unclaimed = list(ours)
    files = []
    for file, path in zip(theirs, paths, strict=True):
        same = [at for at, own in enumerate(unclaimed) if _dumped(own)["path"] == path]
        if same:
            own = unclaimed.pop(same[0])
        elif others:
            own = others.pop(0)
        else:
            files.append(file)
            continue
        days = {key: getattr(own, key) for key in _DAYS if getattr(file, key)}
        files.append(file.model_copy(update={"path": own.path, "format": own.format, **days}))
    return tuple(files)


def _dumped(file: ClaimsFile) -> dict[str, Any]:
    return file.model_dump(mode="json")


def _changed_keys(ours: DataSection, theirs: DataSection) -> list[str]:
    member_keys = [key for key in _COST_KEYS if key != "claims_file"]
    changed = [key for key in member_keys if getattr(ours, key) != getattr(theirs, key)]
    if len(ours.claims_files) != len(theirs.claims_files):
        return [*changed, "claims_file"]
    for files in zip(ours.claims_files, theirs.claims_files, strict=True):
        own, other = map(_dumped, files)
        changed += [f"claims_file.{key}" for key in own if own[key] != other[key]]
    return list(dict.fromkeys(changed))


def _rows_of(observed: ObservedRows, data: DataSection) -> Rows:
    connection = observed.views[0].connection
    read = read_portfolio(connection, data, derived=())
    portfolio, _ = complete(connection, data, read)
    return Rows(connection, portfolio.rows, {}, tuple(portfolio.benefits), bool(data.weight))


def _mean_cost(rows: Rows) -> float:
    sums = rows.sums({"cost": rows.total("cost"), "exposure": "exposure"}).iloc[0]
    return float(sums["cost"]) / float(sums["exposure"])


def _narrower_scope(candidate: DataSection, production: DataSection) -> list[Check]:
    """Point out members that production prices, and the candidate's rows may leave out."""
    ours = _chosen(candidate)
    theirs = _chosen(production)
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
