"""Wildcards in `data.factors`, which stand for the columns that match."""

import re

from mlpricing.config.data_parts import CoverDates, MemberMonths, Snapshots, listed
from mlpricing.config.loading import load_experiment
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.joins import member_headers
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import bare_name, folded_name


def is_wildcard(name: str) -> bool:
    return "*" in name or "?" in name


def expanded(experiment: PricingExperiment) -> PricingExperiment:
    """Put in each wildcard's place the headers and derived columns that it matches.

    It skips a column that has another role, is listed by name, or matches an earlier wildcard.
    """
    data = experiment.data
    if not any(map(is_wildcard, data.factors)):
        return experiment
    columns = [*data.derive, *member_headers(data)]
    # A header such as "Smoker?" means itself.
    headers = set(map(bare_name, columns))
    named = [name for name in data.factors if not is_wildcard(name) or bare_name(name) in headers]
    taken = set(map(bare_name, [*named, *_with_roles(experiment)]))
    factors = {}
    for name, spec in data.factors.items():
        if name in named:
            factors[name] = spec
            continue
        pattern = re.sub(r"(\\\*)+", ".*", re.escape(folded_name(name))).replace(r"\?", ".")
        before = len(factors)
        for column in columns:
            if re.fullmatch(pattern, folded_name(column)) and bare_name(column) not in taken:
                factors[column] = spec
                taken.add(bare_name(column))
        if len(factors) == before:
            raise InputError(
                f"data.factors: {name!r} matches no column that is free to be a factor. "
                f"The columns are: {', '.join(columns[:30])}."
            )
    return load_experiment(experiment, {"data.factors": factors})


def _with_roles(experiment: PricingExperiment) -> list[str]:
    data = experiment.data
    exposure = data.exposure
    names = [*data.member, *data.controls, data.period, data.weight, data.insured_value]
    names.append(experiment.split.column)
    names += [column.name for column in experiment.carried_columns]
    names += [spec.born for spec in data.factors.values()]
    for benefit in data.outcome_columns.values():
        names += [*listed(benefit.claims), *listed(benefit.cost)]
    if isinstance(exposure, CoverDates):
        names += [exposure.start, exposure.end]
    elif isinstance(exposure, Snapshots):
        names.append(exposure.month)
    elif isinstance(exposure, MemberMonths):
        names.append(exposure.months)
    elif isinstance(exposure, str):
        names.append(exposure)
    return [name for name in names if name]
