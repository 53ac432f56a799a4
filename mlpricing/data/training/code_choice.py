"""Which codes become factors: those that tell most of training rows' cost, then the commonest."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from mlpricing.data.database import literal, store
from mlpricing.data.derived.claims_history import LAST_COST, LAST_EXPOSURE, join_history
from mlpricing.data.derived.past import Past
from mlpricing.data.training.rows import Rows

# So many of the commonest codes are weighed, on so many rows. Both bound the time.
_CANDIDATES = 1000
_ROWS = 200_000
# The other factors enter as this many bands, or commonest levels, each.
_BANDS = 12
_LEVELS = 50
# Costs are capped at this quantile, so that no code is chosen for one member's sake.
_CAPPED_AT = 0.995
# The chance that any code which tells nothing is chosen for its cost. The folds would flatter it.
_FALSE_CHOICE = 0.05
# Keeps the equations solvable where bands repeat one another.
_RIDGE = 1e-8


def members_by_code(past: Past, training: Rows, periods: Sequence[str]) -> dict[str, int]:
    """Count the members who had each code before one of their rows, the commonest code first."""
    query = f"""SELECT code, count(DISTINCT member) AS members
        FROM ({_codes_before(past, training.source, periods)}) WHERE code <> ''
        GROUP BY code ORDER BY members DESC, code"""
    return dict(past.connection.execute(query).fetchall())


def choose_codes(
    past: Past, training: Rows, periods: Sequence[str], candidates: Sequence[str], top: int
) -> list[str]:
    """Choose `top` of the `candidates`, which come with the commonest first."""
    if len(candidates) <= top:
        return list(candidates)
    candidates = candidates[: max(_CANDIDATES, top)]
    rows, flags = _sample(past, training, periods, candidates)
    telling = [candidates[place] for place in _telling_codes(rows, flags, top)]
    return [*telling, *(code for code in candidates if code not in telling)][:top]


def _codes_before(past: Past, rows: str, periods: Sequence[str]) -> str:
    return " UNION ALL ".join(
        f"""SELECT DISTINCT member, {literal(period)} AS period, code
            FROM {past.codes(past.lookback(period))}
            SEMI JOIN (FROM {rows} WHERE period = {literal(period)}) USING (member)"""
        for period in periods
    )


def _sample(
    past: Past, training: Rows, periods: Sequence[str], codes: Sequence[str]
) -> tuple[pd.DataFrame, sparse.csr_array]:
    """Fetch training rows with their other factors, and a column of 0 and 1 for each code."""
    periods = [period for period in periods if past.lookback(period).begun]
    training = training.where(f"period IN ({', '.join(map(literal, periods))})")
    training = training.where(f"{training.draw(0, 6)} < {_ROWS / training.one('count(*)')[0]}")
    source, history = join_history(past, training.source, periods, [LAST_EXPOSURE, LAST_COST], {})
    columns: Mapping[str, str] = {**training.columns, **history}
    others = ", ".join(f"{columns[name]} AS other_{i}" for i, name in enumerate(sorted(columns)))
    rows = dataclasses.replace(training, source=source)
    table, _ = store(
        past.connection,
        "code_sample",
        f"""SELECT row_number() OVER () - 1 AS place, member, period, {others},
                {rows.weigh("exposure")} AS volume, {rows.total("cost")} / exposure AS rate
            FROM {source} WHERE member IS NOT NULL""",
    )
    frame = past.connection.execute(f"FROM {table} ORDER BY place").df()
    listed = f"[{', '.join(map(literal, codes))}]"
    row, column = (
        past.connection.execute(
            f"""SELECT place, position FROM ({_codes_before(past, table, periods)})
            JOIN (SELECT unnest({listed}) AS code, unnest(range({len(codes)})) AS position)
                USING (code)
            JOIN {table} USING (member, period)"""
        )
        .fetchnumpy()
        .values()
    )
    past.connection.execute(f"DROP TABLE {table}")
    return frame, sparse.csr_array((np.ones(len(row)), (row, column)), (len(frame), len(codes)))


def _telling_codes(rows: pd.DataFrame, flags: sparse.csr_array, top: int) -> list[int]:
    """Select forward by least squares: each code adds most to the factors and codes so far.

    A code must also be beyond chance, by Bonferroni's rule, with its own members' errors.
    """
    from scipy.special import ndtri

    rate = rows["rate"].to_numpy()
    if not (rate > 0).any():
        return []
    rate = np.minimum(rate, np.quantile(rate[rate > 0], _CAPPED_AT))
    weight = rows["volume"].to_numpy() / rows["volume"].mean()
    others = [_levels(rows[name]) for name in rows.filter(like="other_")]
    design = sparse.hstack([flags, _indicators(rows["period"]), *others], format="csr")
    products = (design.T @ (design * weight[:, None])).toarray()
    with_rate = design.T @ (weight * rate)
    by_member = _indicators(rows["member"]).T
    count = flags.shape[1]
    least = -ndtri(_FALSE_CHOICE / 2 / count)
    chosen: list[int] = []
    while len(chosen) < top:
        used = [*range(count, design.shape[1]), *chosen]
        among_used = products[np.ix_(used, used)] + _RIDGE * len(rows) * np.eye(len(used))
        solved = np.linalg.solve(
            among_used, np.column_stack([with_rate[used], products[used, :count]])
        )
        residual = weight * (rate - design[:, used] @ solved[:, 0])
        # What the factors so far leave of each code, and its product with what they leave of cost.
        left = products.diagonal()[:count] - (products[used, :count] * solved[:, 1:]).sum(axis=0)
        left = np.maximum(left, 0.01 * products.diagonal()[:count] + _RIDGE)
        score = flags.T @ residual
        spread = (by_member @ (flags * residual[:, None])).power(2).sum(axis=0)
        usual = np.sum((by_member @ residual) ** 2) * products.diagonal()[:count] / weight.sum()
        variance = np.maximum(spread, usual) * left / (products.diagonal()[:count] + _RIDGE)
        gain = np.where(score**2 > least**2 * variance, score**2 / left, 0)
        gain[chosen] = 0
        if not gain.any():
            break
        # Of codes that always come together, the first serves.
        chosen.append(int(np.argmax(gain >= (1 - 1e-9) * gain.max())))
    return chosen


def _levels(values: pd.Series) -> sparse.csr_array:
    if pd.api.types.is_numeric_dtype(values) and values.nunique() > _BANDS:
        # The top band is halved twice more, since most of a long tail's cost lies there.
        shares = [*np.arange(1, _BANDS) / _BANDS, 1 - 0.5 / _BANDS, 1 - 0.25 / _BANDS]
        edges = np.nanquantile(values, shares, method="lower")
        bands = pd.Series(np.searchsorted(edges, values))
        return _indicators(bands.where(values.notna()))
    counts = values.value_counts()
    common = counts.sort_index().nlargest(_LEVELS).index
    return _indicators(values.where(values.isin(common)))


def _indicators(values: pd.Series) -> sparse.csr_array:
    """Give a column of 0 and 1 for each value, and one for those that are missing."""
    places, levels = pd.factorize(values, use_na_sentinel=False)
    rows = np.arange(len(places))
    return sparse.csr_array((np.ones(len(rows)), (rows, places)), (len(rows), len(levels)))
