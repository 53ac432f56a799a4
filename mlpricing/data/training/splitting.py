"""Each row's key, and its side of the split."""

import dataclasses

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import MemberMonths, listed
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.database import column_types, literal, store_on_disk
from mlpricing.data.periods import canonical_period, in_time_order
from mlpricing.data.reading.table import column_names
from mlpricing.data.training.hashing import hash_function
from mlpricing.data.training.rows import Rows, anonymous_key
from mlpricing.errors import InputError, UnusableRows, nearest
from mlpricing.scoring.headers import Column, bare_name

_DEFAULT_TEST_FRACTION = 0.2
_ORDER = "order_"
# So many columns tell almost any two rows apart.
_MOST_ORDERING_COLUMNS = 30


def ordering_columns(data: DataSection) -> dict[str, Column]:
    """Without a member id, the columns that put the rows in order: all but the amounts.

    They do not depend on which of them are factors, so neither do the split and the folds.
    """
    if data.member:
        return {}
    exposure = data.exposure.months if isinstance(data.exposure, MemberMonths) else data.exposure
    amounts = [
        name for name in (exposure, data.weight, data.insured_value) if isinstance(name, str)
    ]
    for benefit in data.outcome_columns.values():
        amounts += [*listed(benefit.claims), *listed(benefit.cost)]
    source = next(iter(data.path.values())) if isinstance(data.path, dict) else data.path
    headers = column_names(source, data.format)
    bare = [bare_name(header) for header in headers]
    others = [
        header
        for header, name in zip(headers, bare, strict=True)
        if bare.count(name) == 1 and name not in map(bare_name, amounts)
    ]
    return {
        f"{_ORDER}{place}": Column(header, "text", required=False)
        for place, header in enumerate(others[:_MOST_ORDERING_COLUMNS])
    }


def split_rows(
    connection: duckdb.DuckDBPyConnection,
    portfolio: Portfolio,
    experiment: PricingExperiment,
    factor_keys: bool,
) -> Rows:
    """The portfolio's rows with `key` and `is_test`."""
    data = experiment.data
    read = Rows(
        connection, portfolio.rows, portfolio.columns, tuple(portfolio.benefits), bool(data.weight)
    )
    keyed = _keyed(read, bool(data.member), factor_keys)
    is_test = _is_test(read, portfolio, experiment)
    sample = experiment.sample
    sampled = f"WHERE {read.draw(experiment.seed, 4)} < {sample}" if sample else ""
    # Later steps scan the rows many times, and hashing the ids again would be most of each scan.
    query = f"SELECT *, {is_test} AS is_test FROM ({keyed}) {sampled}"
    stored = store_on_disk(connection, "split", query)
    return dataclasses.replace(read, source=f"(SELECT *, exposure AS raw_exposure FROM {stored})")


def _keyed(read: Rows, has_ids: bool, factor_keys: bool) -> str:
    """With `factor_keys`, a row without an id is known by its factors, as in earlier releases."""
    digest = hash_function(read.connection)
    names = list(column_types(read.connection, read.source))
    ordering = [name for name in names if name.startswith(_ORDER)]
    kept = ", ".join(
        name for name in names if name not in ordering and not name.startswith("past_")
    )
    named = f"SELECT {kept}, {digest}(member) AS key FROM {read.source}"
    if has_ids and not read.one("count(*) - count(member)")[0]:
        return named
    factors = [read.columns[name] for name in sorted(read.columns)]
    outcomes = [f"{name}_{i}" for i in range(len(read.benefits)) for name in ("claims", "cost")]
    amounts, side = ["exposure", "insured_value", *outcomes], ["period", "split_value"]
    if factor_keys:
        key = anonymous_key([*factors, *side], amounts, digest)
    else:
        # A number sorts alike however it is spelt, and a word by its hash.
        order = [
            f"""CASE WHEN lower({name}) NOT IN ('na', 'nan') THEN coalesce(
                try_cast(replace({name}, ',', '.') AS DOUBLE),
                {digest}(lower({name}))::DOUBLE) END"""
            for name in ordering
        ]
        key = anonymous_key(side, [*order, *amounts, *([] if order else factors), "row_id"], digest)
    nameless = f"SELECT {kept}, {key} AS key FROM {read.source} WHERE member IS NULL"
    return f"{named} WHERE member IS NOT NULL UNION ALL {nameless}" if has_ids else nameless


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
