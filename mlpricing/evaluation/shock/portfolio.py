"""What a shock did to a portfolio, year by year: its excess, its rate ratios and its counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, stats

from mlpricing.data.series.panel import Array
from mlpricing.data.small_cells import SmallCells
from mlpricing.data.training.cells import cell_keys
from mlpricing.data.training.rows import Rows
from mlpricing.scoring.factors import Factor, encode

UNCORRECTED, CORRECTED = "all", "all, corrected"
BASE = "(base frequency)"
_MOST_COUNTED = 5
_NORMAL = float(stats.norm.ppf(0.975))
_MOST_STEPS = 50


@dataclass(frozen=True, eq=False)
class ShockedPortfolio:
    """Each is written as shock_NAME.csv. Rows that are cells have no `counts`."""

    excess: pd.DataFrame
    rate_ratios: pd.DataFrame
    counts: pd.DataFrame | None


def shocked_portfolio(rows: Rows, factors: Sequence[Factor], small: SmallCells) -> ShockedPortfolio:
    """`rows` have been corrected for the shock."""
    sums = _sums(rows, factors, small.cell_rows)
    codes, _ = encode(factors, {f.name: sums[f"factor {f.name}"].array for f in factors})
    levels = np.column_stack([f.positions(own) for f, own in zip(factors, codes.T, strict=True)])
    bases = [int(np.bincount(own, sums["raw_exposure"]).argmax()) for own in levels.T]
    fits = {year: (at, "raw_exposure") for year, at in sums.groupby("year").indices.items()}
    everything = np.arange(len(sums))
    fits |= {UNCORRECTED: (everything, "raw_exposure"), CORRECTED: (everything, "exposure")}
    tables, frequencies = [], {}
    for name, (at, exposure) in fits.items():
        own = sums.iloc[at].assign(offset=sums[exposure], squares=sums[f"squares {exposure}"])
        table, frequencies[name] = _rate_ratios(own, factors, levels[at], bases, small)
        tables.append(table.assign(fitted_on=name)[["fitted_on", *table.columns]])
    counts = None if small.cell_rows else _counts(sums, frequencies, small)
    return ShockedPortfolio(_excess(sums, small), pd.concat(tables, ignore_index=True), counts)


def _sums(rows: Rows, factors: Sequence[Factor], cell_rows: bool) -> pd.DataFrame:
    claims, cost = rows.total("claims"), rows.total("cost")
    groups = {f"factor {name}": sql for name, sql in cell_keys(rows, factors).items()}
    groups["year"] = "coalesce(nullif(regexp_extract(period, '^(\\d{4})-', 1), ''), period)"
    if not cell_rows:
        groups["count"] = f"least(round({claims}), {_MOST_COUNTED})"
        groups["length"] = "round(ln(raw_exposure), 1)"
    terms = {"rows": "1", "claims": claims, "cost": cost}
    for exposure in ("exposure", "raw_exposure"):
        terms |= {exposure: exposure, f"squares {exposure}": f"{claims} * {claims} / {exposure}"}
    for name, sql in (("claims", claims), ("cost", cost)):
        terms[f"expected_{name}"] = f"{sql} * (raw_exposure / exposure)"
    weighed = {name: rows.weigh(sql) for name, sql in terms.items()}
    return rows.sums(weighed | {"records": "1"}, groups, weighted=False)


def _excess(sums: pd.DataFrame, small: SmallCells) -> pd.DataFrame:
    names = ["claims", "expected_claims", "cost", "expected_cost"]
    years = sums.groupby("year")[["records", "raw_exposure", *names]].sum()
    shown = ~small.hidden(years["records"], years["raw_exposure"])
    # A total that held a hidden year would give it away.
    years = years[shown]
    years.loc[UNCORRECTED] = years.sum()
    table = pd.DataFrame({"exposure": years["raw_exposure"]})
    for name in ("claims", "cost"):
        table[name], table[f"expected_{name}"] = years[name], years[f"expected_{name}"]
        table[f"excess_{name}"] = years[name] - years[f"expected_{name}"]
    return table.reset_index()


def _rate_ratios(
    sums: pd.DataFrame,
    factors: Sequence[Factor],
    levels: np.ndarray,
    bases: Sequence[int],
    small: SmallCells,
) -> tuple[pd.DataFrame, Array]:
    """A Poisson regression on the factors' levels, and each row's frequency under it."""
    names, blocks = [(BASE, "")], [sparse.csr_array(np.ones((len(sums), 1)))]
    claims, records, exposure = (sums[c].to_numpy() for c in ("claims", "records", "offset"))
    shown = [~small.hidden(records.sum(), exposure.sum())]
    for factor, own, base in zip(factors, levels.T, bases, strict=True):
        size = len(factor.labels)
        totals = [np.bincount(own, each, size) for each in (claims, records, exposure)]
        sound = (totals[0] > 0) & ~small.hidden(totals[1], totals[2])
        # Without its base level, a factor is still fitted, but has nothing to be compared with.
        left_out = base if totals[0][base] else totals[0].argmax()
        kept = np.flatnonzero((totals[1] > 0) & (np.arange(size) != left_out))
        blocks.append(sparse.csr_array(sparse.eye_array(size))[own][:, kept])
        names += [(factor.name, factor.labels[level]) for level in kept]
        shown += list(sound[kept] & sound[base])
        shown[0] &= sound[base]
    design = sparse.csr_array(sparse.hstack(blocks))
    logs, covariance = _poisson(design, claims, exposure)
    frequency = np.exp(design @ logs)
    # Health claims vary far more than Poisson counts, so the errors are scaled by Pearson's χ².
    pearson = (sums["squares"] / frequency - 2 * claims + exposure * frequency).sum()
    spare = records.sum() - len(logs)
    errors = np.sqrt(np.diag(covariance) * (max(pearson, 0) / spare if spare > 0 else np.nan))
    # Factors that tell each other apart leave an error without bound.
    logs = np.where(np.array(shown) & (np.diag(covariance) < 1e4), logs, np.nan)
    with np.errstate(all="ignore"):
        table = pd.DataFrame(names, columns=["factor", "level"]).assign(
            rate_ratio=np.exp(logs),
            lower=np.exp(logs - _NORMAL * errors),
            upper=np.exp(logs + _NORMAL * errors),
            p_value=2 * stats.norm.sf(np.abs(logs) / errors),
        )
    return table, frequency


def _poisson(design: sparse.csr_array, claims: Array, exposure: Array) -> tuple[Array, Array]:
    """Newton's method. A slight ridge keeps finite a level without claims."""
    logs, ridge = np.zeros(design.shape[1]), 1e-6 * np.eye(design.shape[1])
    logs[0] = np.log(max(claims.sum(), 1e-9) / exposure.sum())
    for _ in range(_MOST_STEPS):
        expected = exposure * np.exp(design @ logs)
        information = (design.T @ design.multiply(expected[:, None])).toarray() + ridge
        step = np.linalg.solve(information, design.T @ (claims - expected) - ridge @ logs)
        logs += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-7:
            break
    return logs, np.linalg.inv(information)


def _counts(sums: pd.DataFrame, frequencies: dict[str, Array], small: SmallCells) -> pd.DataFrame:
    """Rows by their number of claims: as observed, and under the two regressions on all years."""
    rows, count = sums["rows"].to_numpy(), sums["count"].to_numpy(int)
    observed, records = (np.bincount(count, w, _MOST_COUNTED + 1) for w in (rows, sums["records"]))
    table = pd.DataFrame({"claims": [*map(str, range(_MOST_COUNTED)), f"{_MOST_COUNTED} or more"]})
    table["observed"] = np.where(small.hidden(records, records) & (records > 0), np.nan, observed)
    for column, name in (("expected", UNCORRECTED), ("expected_without_shock", CORRECTED)):
        mean = frequencies[name] * sums["raw_exposure"].to_numpy() / rows
        below = [rows @ stats.poisson.pmf(claims, mean) for claims in range(_MOST_COUNTED)]
        table[column] = [*below, rows.sum() - sum(below)]
    return table
