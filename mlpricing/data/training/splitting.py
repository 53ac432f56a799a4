"""Each row's key, and its side of the split."""

import dataclasses
from collections.abc import Sequence

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import MemberMonths, listed
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.database import column_types, literal, store_on_disk
from mlpricing.data.periods import canonical_period, in_time_order
from mlpricing.data.reading.table import column_names
from mlpricing.data.training.groups import in_groups
from mlpricing.data.training.hashing import hash_function
from mlpricing.data.training.rows import Rows, anonymous_key
from mlpricing.errors import InputError, UnusableRows, nearest
from mlpricing.progress import warn
from mlpricing.scoring.values.headers import Column, bare_name

_DEFAULT_TEST_FRACTION = 0.2
_TELLING = "telling_"
# So many columns tell almost any two rows apart.
_MOST_TELLING_COLUMNS = 30


def telling_columns(data: DataSection, split_column: str | None) -> dict[str, Column]:
    """The columns by which a row without a member id is known: all that could be factors.

    Which of them are factors makes no difference, so neither does it to the split and the folds.
    """
    exposure = data.exposure.months if isinstance(data.exposure, MemberMonths) else data.exposure
    roles = (exposure, data.weight, data.insured_value, data.period, split_column, *data.member)
    taken = [name for name in roles if isinstance(name, str)]
    for benefit in data.outcome_columns.values():
        taken += [*listed(benefit.claims), *listed(benefit.cost)]
    source = next(iter(data.path.values())) if isinstance(data.path, dict) else data.path
    headers = column_names(source, data.format)
    bare = [bare_name(header) for header in headers]
    others = [
        header
        for header, name in zip(headers, bare, strict=True)
        if bare.count(name) == 1 and name not in map(bare_name, taken)
    ]
    return {
        f"{_TELLING}{place}": Column(header, "text", required=False)
        for place, header in enumerate(sorted(others[:_MOST_TELLING_COLUMNS]))
    }


def split_rows(
    connection: duckdb.DuckDBPyConnection,
    portfolio: Portfolio,
    experiment: PricingExperiment,
) -> Rows:
    """Give the portfolio's rows a `key` and `is_test`."""
    data = experiment.data
    read = Rows(
        connection, portfolio.rows, portfolio.columns, tuple(portfolio.benefits), bool(data.weight)
    )
    problems = {problem.name for problem in portfolio.summary.problems}
    by_factors = experiment.keyed_by_factors
    keyed = _keyed(read, bool(data.member), "empty_member" in problems, by_factors)
    grouped = in_groups(dataclasses.replace(read, source=f"({keyed})"), experiment.cv)
    is_test = _is_test(dataclasses.replace(read, unit=grouped.unit), portfolio, experiment)
    sample = experiment.sample
    sampled = f"WHERE {read.draw(experiment.seed, 4)} < {sample}" if sample else ""
    # Later steps scan the rows many times, and hashing the ids again would be most of each scan.
    same = _constants(portfolio, experiment)
    varying = f"* EXCLUDE ({', '.join(same)})" if same else "*"
    query = f"SELECT {varying}, {is_test} AS is_test FROM {grouped.source} {sampled}"
    stored = store_on_disk(connection, "split", query)
    added = ", ".join(
        f"{sql} AS {name}" for name, sql in (same | {"raw_exposure": "exposure"}).items()
    )
    repeats = data.has_cover or len(portfolio.periods) > 1 or "repeated_member" in problems
    one_each = not (data.member and repeats)
    source = f"(SELECT *, {added} FROM {stored})"
    rows = dataclasses.replace(grouped, source=source, one_each=one_each)
    if experiment.cv.group is not None and experiment.split.column is not None:
        _warn_of_parted_groups(rows, experiment.split.column)
    return rows


def _warn_of_parted_groups(rows: Rows, column: str) -> None:
    parted = f"SELECT 1 FROM {rows.source} GROUP BY unit HAVING min(is_test) < max(is_test)"
    if count := rows.connection.execute(f"SELECT count(*) FROM ({parted})").fetchall()[0][0]:
        warn(
            f"split.column: {column!r} puts {count:,} groups of cv.group on both sides, so the "
            "test figures may be too good for a new group"
        )


def _constants(portfolio: Portfolio, experiment: PricingExperiment) -> dict[str, str]:
    """SQL for the columns that are the same on every row, and so need no writing or reading."""
    data = experiment.data
    periods = portfolio.periods
    columns = {
        "weight": ("1::DOUBLE", data.weight),
        "insured_value": ("1::DOUBLE", data.insured_value),
        "cover_start": ("NULL::DATE", data.has_cover),
        "cover_end": ("NULL::DATE", data.has_cover),
        "split_value": ("NULL::VARCHAR", experiment.split.column),
        "period": (f"{literal(periods[0] if periods else None)}::VARCHAR", periods[1:]),
    }
    return {name: sql for name, (sql, varies) in columns.items() if not varies}


def _keyed(read: Rows, has_ids: bool, lacks_some: bool, by_factors: bool) -> str:
    """Write SQL for the rows with `key`. Without an id, it comes from their other columns.

    With `by_factors` only the factors count. Both ways agree where each further column is a
    factor, and is numeric if it holds numbers.
    """
    digest = hash_function(read.connection)
    names = list(column_types(read.connection, read.source))
    kept = ", ".join(name for name in names if not name.startswith((_TELLING, "past_")))
    named = f"SELECT {kept}, {digest}(member) AS key FROM {read.source}"
    if has_ids and not lacks_some:
        return named
    values = [read.columns[name] for name in sorted(read.columns)]
    if not by_factors and (telling := [name for name in names if name.startswith(_TELLING)]):
        values = _typed(read, telling)
    outcomes = [f"{name}_{i}" for i in range(len(read.benefits)) for name in ("claims", "cost")]
    amounts = ["exposure", "insured_value", *outcomes, "row_id"]
    key = anonymous_key([*values, "period", "split_value"], amounts, digest)
    nameless = f"SELECT {kept}, {key} AS key FROM {read.source} WHERE member IS NULL"
    return f"{named} WHERE member IS NOT NULL UNION ALL {nameless}" if has_ids else nameless


def _typed(read: Rows, texts: Sequence[str]) -> list[str]:
    """SQL for the columns that vary. Numbers are numbers, so that their spelling does not count."""
    numbers = [f"try_cast(replace({text}, ',', '.') AS DOUBLE)" for text in texts]
    facts = read.one(
        ", ".join(
            f"""min({text}) <> max({text}) OR count({text}) NOT IN (0, count(*)),
                bool_and({number} IS NOT NULL OR coalesce({text}, 'NA') = 'NA')"""
            for text, number in zip(texts, numbers, strict=True)
        )
    )
    both = zip(texts, numbers, facts[::2], facts[1::2], strict=True)
    return [number if is_number else text for text, number, varies, is_number in both if varies]


def _is_test(read: Rows, portfolio: Portfolio, experiment: PricingExperiment) -> str:
    split = experiment.split
    if split.column is not None:
        is_test = f"coalesce(lower(split_value) = lower({literal(split.test)}), false)"
        if not read.one(f"count(*) FILTER ({is_test})")[0]:
            values = sorted(read.distinct("split_value") - {None})[:20]
            hint = nearest(split.test, values) or f" It holds {', '.join(map(repr, values))}."
            raise UnusableRows(f"split.test: no row has {split.test!r} in {split.column!r}.{hint}")
        return is_test
    if split.from_period is None:
        fraction = _DEFAULT_TEST_FRACTION if split.fraction is None else split.fraction
        return f"{read.draw(experiment.seed, 0)} < {literal(float(fraction))}"
    first = canonical_period(split.from_period, "split.from_period", portfolio.periods)
    if not portfolio.periods:
        raise InputError("split.from_period needs data.period")
    ordered = in_time_order({*portfolio.periods, first})
    later = [period for period in ordered[ordered.index(first) :] if period in portfolio.periods]
    if not later:
        raise UnusableRows(f"split.from_period: the data ends before {first}, in {ordered[-2]}")
    return f"period IN ({', '.join(map(literal, later))})"
