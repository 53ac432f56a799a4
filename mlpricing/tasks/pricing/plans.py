"""The step that gives each model its distribution of cost, and prices the plans from it."""

import dataclasses
from collections.abc import Collection, Mapping

import pandas as pd

from mlpricing.premium.plans.pricing import FEW_REACH, learn_plans, load_plans, load_same_shares
from mlpricing.premium.plans.scenarios import MemberYears
from mlpricing.premium.plans.scores import check_plans, missed_payments
from mlpricing.premium.plans.years import YearSums, unpaid_shares, usable_years
from mlpricing.premium.rating import is_limited
from mlpricing.premium.result import ModelWithLoadings
from mlpricing.premium.target import TargetPremiums
from mlpricing.premium.terms import PremiumTerms
from mlpricing.progress import warn
from mlpricing.scoring.plans import Cover, PlanPrices
from mlpricing.tasks.pricing.fitting import RankedModels
from mlpricing.tasks.pricing.reading import PricingInputs
from mlpricing.tasks.pricing.unseen_prices import out_of_fold_rows, rows_of_test

# With fewer years, a plan's share errs by over a tenth through chance alone.
_FEW_YEARS = 300
# A larger share of unpaid claims moves a plan's share by some per cent.
_MUCH_UNPAID = 0.05


def add_plans(
    inputs: PricingInputs,
    terms: PremiumTerms,
    ranking: RankedModels,
    premiums: Mapping[str, TargetPremiums],
    results: Mapping[str, ModelWithLoadings],
) -> dict[str, ModelWithLoadings]:
    """Give the `results`, which come best first, their plans."""
    period = terms.period
    covers = list(dict.fromkeys([None, *(plan.benefits for plan in terms.plans.values())]))
    year_of = period.years(inputs.prepared.portfolio.periods)
    unpaid = unpaid_shares(inputs.prepared.completion, year_of)
    part = out_of_fold_rows(inputs, ranking, as_quoted=True)
    trained = YearSums.of(part, covers, period, year_of)
    fitted = trained
    tested = None
    if ranking.tested.prices:
        part = rows_of_test(inputs, ranking, as_quoted=True)
        tested = YearSums.of(part, covers, period, year_of)
        if inputs.experiment.refit:
            fitted = trained.joined(tested)
        tested = usable_years(tested, unpaid)
    refitted = fitted is not trained
    trained = usable_years(trained, unpaid)
    before_history = fitted.before_history
    fitted = usable_years(fitted, unpaid)
    least = (inputs.experiment.min_members - 1) * fitted.most_years_a_member + 1

    def years_of(sums: YearSums, model: int, sets_level: YearSums) -> dict[Cover, MemberYears]:
        timed = bool(period.time_controls)
        return {own: sums.years(model, own, sets_level.levels(model, own, timed)) for own in covers}

    def priced(label: str, years: Mapping[Cover, MemberYears]) -> tuple[PlanPrices, pd.DataFrame]:
        result = results[label]
        assert result.assumptions and result.risk
        prices = learn_plans(terms.plans, years, result.assumptions, least)
        if is_limited(result.model):
            # A share that rises with the premium would break the tariff's limits.
            return load_same_shares(prices, years, premiums[label], result, terms.section, least)
        charges = sum(result.assumptions.charges.values())
        targets = dict.fromkeys(covers, premiums[label])
        return load_plans(prices, years, targets, result.risk, terms.section, charges)

    found = {}
    for place, (label, result) in enumerate(results.items()):
        years = years_of(fitted, place, fitted)
        prices, table = priced(label, years)
        if tested is None:
            checks = check_plans(prices, years, least, tested=False)
        else:
            unseen = prices
            if refitted:
                unseen, _ = priced(label, years_of(trained, place, trained))
            checks = check_plans(unseen, years_of(tested, place, trained), least, tested=True)
        model = dataclasses.replace(result.model, plans=prices)
        found[label] = dataclasses.replace(result, model=model, plans=table, plan_checks=checks)
        # The flat premium stands in every run as a yardstick, and is charged only if it is best.
        if not prices.same_shares and (place == 0 or label != "flat"):
            _doubt_payments(label, missed_payments(prices, years))
        if place == 0:
            _doubt_years(fitted, len(years[None]), unpaid)
            _doubt_history(fitted, before_history)
            _doubt_layers(table, len(years[None]), fitted.most_years_a_member)
    return found


def _doubt_years(sums: YearSums, count: int, unpaid: Mapping[int, float]) -> None:
    key = "premium.plans"
    if sums.joins_parts:
        warn(
            f"{key}: only {sums.is_whole.sum():,} members' years are whole, so part years of like "
            "members are joined. That hides how much of a member's cost recurs, so the share above "
            "a high deductible may be too low. Give whole years, with data.member for monthly rows."
        )
    elif sums.mostly_longer:
        warn(
            f"{key}: many rows cover more than a year. Their cost varies less than a year's, so "
            "the share above a deductible is too low. Give yearly rows, with exposure in years."
        )
    if count < _FEW_YEARS:
        warn(f"{key}: {count:,} members' years show little of the distribution of cost.")
    share = max(unpaid.get(year, 0.0) for year in sums.table["year"].unique())
    if share > _MUCH_UNPAID:
        warn(
            f"{key}: {share:.0%} of the cost is not paid yet, and cannot be told by member. If "
            "large claims are paid last, shares above a deductible are too low. Add earlier years."
        )


def _doubt_payments(label: str, missed: Mapping[str, float]) -> None:
    if missed:
        listed = ", ".join(f"{ratio:.0%} for {name}" for name, ratio in missed.items())
        warn(
            f"premium.plans: in the fitted years, payments as a share of what {label} expects are "
            f"{listed}. That is beyond chance, and no margin covers it. Its premiums may lie "
            "closer together than members' costs, as under a low data.cap, or further apart. "
            "In a high layer, the fitted tail may also suit the data badly."
        )


def _doubt_history(sums: YearSums, before_history: Collection[int]) -> None:
    if sums.table["year"].isin(before_history).any():
        warn(
            "premium.plans: too few settled years have a history, so the distribution of cost is "
            "learnt from years without one. Those vary more about their premium, so a model that "
            "uses history gives too high a share above a deductible. Add earlier years."
        )


def _doubt_layers(table: pd.DataFrame, count: int, years_a_member: int) -> None:
    unit = "members" if years_a_member == 1 else "members' years"
    for row in table.to_dict("records"):
        if row["years_reaching"] < min(FEW_REACH, count / 10):
            warn(
                f"premium.plans.{row['plan']}: only {row['years_reaching']} of {count:,} {unit} "
                "reached the layer that it pays. Its premium rests on the fitted tail of the cost, "
                "and may be far off."
            )
