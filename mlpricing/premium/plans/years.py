"""Members' whole years of cover, with what each model expected of them before it had seen them."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.data.database import literal
from mlpricing.data.derived.completion import Completion
from mlpricing.premium.margin.residuals import PricedRows
from mlpricing.premium.period import PricePeriod
from mlpricing.premium.plans.scenarios import MemberYears
from mlpricing.scoring.plans import Cover

# Cover within a tenth of a year is a whole year.
_SHORTEST = 0.9
_LONGEST = 1.1
# So many whole years show the distribution, however many part years stand beside them.
_ENOUGH_YEARS = 5_000
# More years than this add nothing that a premium would show, so members are sampled.
_MOST_YEARS = 1_000_000
# Completion spreads unpaid claims over all members, which hides the dearest. A year with more than
# this share unpaid is left out, if the others have a third of the members' years.
_MOST_UNPAID = 0.02


@dataclass(frozen=True)
class YearSums:
    """A row for each member and year, with the cost, claims and each model's expected cost.

    Those are numbered by the `covers`, and the last also by the model.
    """

    table: pd.DataFrame
    covers: Sequence[Cover]

    @classmethod
    def of(
        cls,
        part: PricedRows,
        covers: Sequence[Cover],
        period: PricePeriod,
        years: Mapping[str, int],
    ) -> "YearSums":
        """Sum the rows of `part`. `years` gives each period's year."""
        rows = part.rows
        every = 1 + int(
            rows.sums({"years": "raw_exposure"}, weighted=False).iat[0, 0] / _MOST_YEARS
        )
        part = dataclasses.replace(part, rows=rows.where(f"key // 1024 % {every} = 0"))
        cells, codes = part.cells({"rows": "1"})
        terms = {
            "cover": "raw_exposure",
            "exposure": "exposure",
            "weighted": rows.weigh("exposure"),
        }
        # Empty for a member without a last period. Without history, all members count alike.
        earlier = cells.get("factor prior_exposure", pd.Series(0.0, cells.index))
        rates = {"has_history": earlier.notna().to_numpy(float)}
        terms["with_history"] = "has_history"
        by_model = part.pricer(codes, cells["fold"].to_numpy(int))
        for number, cover in enumerate(covers):
            places = [rows.benefits.index(name) for name in cover or rows.benefits]
            for outcome in ("cost", "claims"):
                terms[f"{outcome}_{number}"] = " + ".join(f"{outcome}_{at}" for at in places)
            for model, by_benefit in enumerate(by_model):
                name = f"rate_{number}_{model}"
                rates[name] = np.sum([by_benefit[rows.benefits[at]] for at in places], axis=0)
                terms[f"expected_{number}_{model}"] = f"exposure * insured_value * {name}"
        cases = " ".join(f"WHEN {literal(at)} THEN {year}" for at, year in years.items())
        groups = {"member": "key", "year": f"CASE period {cases} END" if years else "0"}
        priced = part.with_values(cells, rates)
        table = priced.sums(terms, groups, weighted=False)
        longer = table["cover"] > _LONGEST
        if not period.span and longer.any():
            # Without periods, the several rows of a member with more cover may each be a year.
            apart = priced.sums(terms, groups | {"row": "piece"}, weighted=False)
            apart = apart[apart["member"].isin(table["member"][longer])].drop(columns="row")
            table = pd.concat([table[~longer], apart], ignore_index=True)
        return cls(table, covers)

    def joined(self, other: "YearSums") -> "YearSums":
        return YearSums(pd.concat([self.table, other.table], ignore_index=True), self.covers)

    def without(self, years: Collection[int]) -> "YearSums":
        return YearSums(self.table[~self.table["year"].isin(years)], self.covers)

    @property
    def before_history(self) -> set[int]:
        """Give the years in which no member has a history, if members have one in others."""
        known = self.table.groupby("year")["with_history"].sum() > 0
        return set(known.index[~known]) if known.any() else set()

    @property
    def is_whole(self) -> np.ndarray:
        return self.table["cover"].to_numpy() >= _SHORTEST

    @property
    def joins_parts(self) -> bool:
        """Tell whether whole years are too few, so that part years must be made up into more."""
        cover = self.table["cover"].to_numpy()
        whole = self.is_whole
        return bool(whole.sum() < _ENOUGH_YEARS and cover[whole].sum() < cover.sum() / 2)

    @property
    def mostly_longer(self) -> bool:
        """Tell whether most of what counts as whole years is cover for longer."""
        return bool((self.table["cover"] > _LONGEST).sum() > self.is_whole.sum() / 2)

    def without_longer(self) -> "YearSums":
        """Leave out cover for over a year, which varies less, if enough whole years remain."""
        others = YearSums(self.table[self.table["cover"] <= _LONGEST], self.covers)
        return others if _are_enough(others.is_whole.sum(), self.is_whole.sum()) else self

    @property
    def most_years_a_member(self) -> int:
        return int(self.table["member"].value_counts().max())

    def levels(self, model: int, cover: Cover, timed: bool) -> pd.DataFrame:
        """Give, by year, the multipliers that bring its cost and claims to the premium's level.

        Where a control takes out time, claims are also made the size of the base year's.
        """
        number = self.covers.index(cover)
        names = [f"cost_{number}", f"claims_{number}", f"expected_{number}_{model}"]
        weight = self.table["weighted"] / self.table["exposure"]
        sums = self.table[names].mul(weight, axis=0).groupby(self.table["year"]).sum()
        cost, claims, expected = (sums[name] for name in names)
        on_cost = (expected / cost).where(cost > 0, 1.0)
        on_claims = on_cost
        if timed:
            size = (cost / claims).where((cost > 0) & (claims > 0))
            base = size.iloc[np.abs(sums.index).argmin()]
            on_claims = on_cost * (size / base).fillna(1.0)
        return pd.DataFrame({"cost": on_cost, "claims": on_claims})

    def years(self, model: int, cover: Cover, levels: pd.DataFrame) -> MemberYears:
        """Give the whole years. A year that `levels` lacks is taken as it is."""
        number = self.covers.index(cover)
        table = self.table
        times = levels.reindex(table["year"]).fillna(1.0)
        sums = pd.DataFrame(
            {
                "exposure": table["exposure"].to_numpy(),
                "premium": table[f"expected_{number}_{model}"].to_numpy(),
                "cost": table[f"cost_{number}"].to_numpy() * times["cost"].to_numpy(),
                "claims": table[f"claims_{number}"].to_numpy() * times["claims"].to_numpy(),
                "weight": table["weighted"].to_numpy(),
            }
        )
        member = table["member"].to_numpy()
        kept = self.is_whole
        if self.joins_parts:
            year = _made_up_years(sums, member, kept)
            sums = sums.groupby(year).sum()
            member = pd.Series(member).groupby(year).min().to_numpy()
            kept = np.ones(len(sums), bool)
        rates = sums.div(sums["exposure"], axis=0).drop(columns="exposure")
        found = MemberYears(member=member, **{str(n): own.to_numpy() for n, own in rates.items()})
        return found.take(kept & (found.premium > 0))


def _made_up_years(sums: pd.DataFrame, member: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Number the years: each whole one, and runs of part years with about the same premium."""
    premium = (sums["premium"] / sums["exposure"]).to_numpy()
    # Rounded, so that the last bits of a premium do not decide who is whose neighbour.
    order = np.lexsort((member, np.round(premium / premium.mean(), 6)))
    parts = order[~whole[order]]
    exposure = sums["exposure"].to_numpy()[parts]
    year = -1 - np.arange(len(sums))
    year[parts] = np.floor(np.round(np.cumsum(exposure) - exposure / 2, 9))
    return year


def unpaid_shares(completion: Completion | None, years: Mapping[str, int]) -> dict[int, float]:
    """Give the share still unpaid, for each year in which that hides the dearest members."""
    if completion is None:
        return {}
    by_year: dict[int, list[str]] = {}
    for period, year in years.items():
        by_year.setdefault(year, []).append(period)
    shares = {year: unpaid_share(completion, own) for year, own in (by_year or {0: []}).items()}
    return {year: share for year, share in shares.items() if share > _MOST_UNPAID}


def unpaid_share(completion: Completion, periods: Collection[str]) -> float:
    """Give the share of these periods' cost, or of all, that completion added."""
    own = [share for at, share in completion.shares.items() if not periods or at in periods]
    months = sum(own, np.zeros(len(completion.table)))
    ultimate = months @ completion.table["ultimate"].to_numpy()
    return float(1 - months @ completion.table["paid"].to_numpy() / ultimate) if ultimate else 0.0


def usable_years(sums: YearSums, unpaid: Collection[int]) -> YearSums:
    """Leave out what varies unlike a year of the target, wherever enough else remains.

    A premium without history explains less of the cost, so the years before it vary too much.
    """
    settled = _without_if_enough(sums, unpaid)
    return _without_if_enough(settled, sums.before_history).without_longer()


def _without_if_enough(sums: YearSums, years: Collection[int]) -> YearSums:
    others = sums.without(years)
    return others if _are_enough(len(others.table), len(sums.table)) else sums


def _are_enough(left: int, of_all: int) -> bool:
    return left >= min(of_all / 3, _ENOUGH_YEARS)
