"""tariff.xlsx: a calculator, the assumptions, the rating tables and the pricing matrix."""

import datetime
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xlsxwriter

from mlpricing.config.pricing import PricingExperiment
from mlpricing.evaluation.pricing.results import ModelResult
from mlpricing.premium.period import PricePeriod
from mlpricing.premium.rating import Rating, has_own_table, rating_of
from mlpricing.premium.result import ModelWithLoadings
from mlpricing.report.workbook.calculator import (
    LoadingCells,
    Placed,
    matrix_calculator,
    rated_calculator,
    write_curves,
)
from mlpricing.report.workbook.cells import Book, Sheet
from mlpricing.report.workbook.development import write_development
from mlpricing.scoring.factors import Levels
from mlpricing.scoring.forms.rating_table import term_name
from mlpricing.scoring.model import PricingModel

_RISK = {
    "exposure": "money",
    "expected_cost": "money",
    "std_dev": "money",
    "confidence": "share",
    "minimum_margin": "share",
    "minimum_premium": "money",
    "value_at_risk": "money",
    "tail_value_at_risk": "money",
}


def write_workbooks(
    folder: Path, results: Sequence[ModelResult], experiment: PricingExperiment, period: PricePeriod
) -> None:
    """Write tariff.xlsx of the best `tariff`, else of the best table, else of the best model.

    Any other model that is a multiplicative table gets a workbook under its own label.
    """
    ranks = {result.label: rank for rank, result in enumerate(results, 1)}
    ratings = {result.label: rating_of(result.model) for result in results}
    tabled = [result for result in results if ratings[result.label]]
    tabled.sort(key=lambda result: not has_own_table(result.model))
    for place, result in enumerate(tabled or results[:1]):
        about = {
            "Experiment": experiment.name,
            "Model": result.label,
            "Rank": f"{ranks[result.label]} of {len(results)}",
            "Base period": period.name,
            "Target period": period.target,
        }
        path = folder / (f"tariff_{result.label}.xlsx" if place else "tariff.xlsx")
        given = {key: value for key, value in about.items() if value}
        _write(path, result, ratings[result.label], experiment.matrix_by, given)


def _write(
    path: Path,
    result: ModelResult,
    ratings: Sequence[Rating] | None,
    by: Sequence[str],
    about: Mapping[str, str],
) -> None:
    """Write one workbook. Without `ratings`, its calculator looks up the matrix, which is `by`."""
    model = result.model
    with xlsxwriter.Workbook(path, {"in_memory": True}) as workbook:
        # A fixed date, so that the same run gives the same bytes.
        workbook.set_properties({"created": datetime.datetime(2000, 1, 1)})
        book = Book(workbook)
        calculator = book.sheet("Calculator", 19)
        calculator.put(0, 0, f"{about['Experiment']}: premiums per unit of exposure", "title")
        steps = _assumptions(book.sheet("Assumptions", 28), result.with_loadings, about)
        if result.with_loadings.base_claims:
            write_development(book.sheet("Rate development", 17), result.with_loadings, steps)
        placed = _rating_tables(book.sheet("Rating tables"), model, ratings) if ratings else None
        areas = book.sheet("Matrix", 19).frame(result.matrix)
        if comparison := result.with_loadings.comparison:
            shares = ("gap", "loss_ratio", "change", "renewal_change")
            book.sheet("Comparison", 21).frame(comparison.by_cell, shares)
        curves = {}
        if model.plans and steps.plans and (plans := result.with_loadings.plans) is not None:
            book.sheet("Plans", 19).frame(plans, ("actuarial_value", "margin", "coverage"))
            if placed:
                curves = write_curves(book.sheet("Plan shares"), model.plans)
        lookups = book.sheet("Lookup")
        lookups.put(0, 0, "The calculator finds each value's row of a table here.", "note")
        if placed:
            rated_calculator(calculator, lookups, model, placed, steps, curves)
        else:
            matrix_calculator(calculator, lookups, model, by, result.matrix, areas, steps)


def _assumptions(
    sheet: Sheet, with_loadings: ModelWithLoadings, about: Mapping[str, str]
) -> LoadingCells:
    model = with_loadings.model
    assumptions = with_loadings.assumptions
    sheet.put(0, 0, "Assumptions", "title")
    row = 1

    def line(label: str, value: Any, style: str = "plain") -> str:
        nonlocal row
        row += 1
        sheet.put(row, 0, label, "head" if style == "head" else "plain")
        return sheet.put(row, 1, value, style)

    for label, text in about.items():
        line(label, text)
    for factor in model.factors:
        if (code := model.held.get(factor.name)) is not None:
            level = factor.labels[int(code)] if isinstance(factor, Levels) else f"{code:g}"
            line(
                f"{factor.name} is held at", "the base period's mix" if model.control_mix else level
            )
    if assumptions is None or with_loadings.risk is None:
        line("Loadings", "none: the premiums are pure")
        return LoadingCells()

    row += 1
    line("Loadings", "Changes move the calculator and the rate development.", "head")
    factors = [
        line(f"{part} factor: {name}", value, "input share")
        for (part, name), value in assumptions.factors.items()
    ]
    margin = line("margin", assumptions.margin, "input share")
    shares = {
        benefit: (line(f"share that the plan pays: {benefit}", share, "input share"), share)
        for benefit, share in (assumptions.benefit_shares or {}).items()
    }
    share = 1.0 if shares else assumptions.cost_sharing
    sharing = "1" if shares else line("share that the plan pays", share, "input share")
    charges = [line(name, share, "input share") for name, share in assumptions.charges.items()]
    kept = "-".join(["1", *charges])
    formulas = {
        "projected_premium": (
            "*".join(f"(1+{cell})" for cell in factors) or "1",
            assumptions.projection,
        ),
        "risk_premium": (f"1+{margin}", 1 + assumptions.margin),
        "commercial_premium": (
            f"IF({kept}>0,{sharing}/({kept}),NA())",
            share / (1 - sum(assumptions.charges.values())),
        ),
    }
    row += 1
    line("Multipliers", "on the premium before", "head")
    steps = {}
    for name, (text, value) in formulas.items():
        line(name.replace("_", " "), None)
        steps[name] = sheet.formula(row, 1, text, value, "multiplier"), value
    plans = {}
    for plan in [] if with_loadings.plans is None else with_loadings.plans.to_dict("records"):
        assert model.plans is not None
        name = plan["plan"]
        row += 1
        line(f"Plan {name}", "Its terms are fixed in its shares.", "head")
        for key, term in vars(model.plans.plans[name]).items():
            if term and key != "usage":
                line(f"{name}: {key}", ", ".join(term) if key == "benefits" else term)
        usage = model.plans.plans[name].usage
        text = f"{line(f'{name}: usage', usage, 'multiplier')}"
        text += f"*(1+{line(f'{name}: margin', plan['margin'], 'input share')})/({kept})"
        line(f"{name}: multiplier", None)
        value = usage * model.plans.loadings[name]
        plans[name] = sheet.formula(row, 1, text, value, "multiplier"), value
    renewal = None
    if limit := model.renewal:
        row += 1
        line("Renewal", "The rise was solved for these loadings.", "head")
        uplift = line("base rate times", limit.uplift, "input multiplier"), limit.uplift
        most = line("largest increase", limit.max_increase, "input share"), limit.max_increase
        renewal = uplift, most
    row += 1
    line("Risk", "target period, before cost sharing", "head")
    figures = with_loadings.risk.summary()
    for name, style in _RISK.items():
        line(name.replace("_", " "), figures[name], style)
    return LoadingCells(
        multipliers=steps,
        shares=shares,
        sharing=(sharing, share),
        margin=(margin, assumptions.margin),
        kept=(f"({kept})", 1 - sum(assumptions.charges.values())),
        plans=plans,
        renewal=renewal,
    )


def _rating_tables(sheet: Sheet, model: PricingModel, ratings: Sequence[Rating]) -> list[Placed]:
    times = f" × {model.insured_value}" if model.insured_value else ""
    sheet.put(0, 0, f"Pure premium = base rate × one multiplier from each table{times}", "title")
    sheet.raw.set_column(0, 0, 32)
    row = 2
    placed = []
    for rating in ratings:
        benefit = f"{rating.benefit}: " if len(ratings) > 1 else ""
        sheet.put(row, 0, f"{benefit}base rate", "head")
        base_rate = sheet.put(row, 1, rating.base_rate, "multiplier")
        areas = []
        row += 2
        for term in rating.terms:
            down, *across = (each.labels(model.factors[each.column]) for each in term.groupings)
            sheet.down(row, 0, benefit + term_name(term, model.factors), down, "plain")
            grid = term.premium.reshape(len(down), -1)
            for column, head in enumerate(across[0] if across else ["multiplier"]):
                sheet.down(row, column + 1, head, grid[:, column].tolist(), "multiplier")
            areas.append(sheet.area(row + 1, 1, row + len(down), grid.shape[1]))
            row += len(down) + 2
        placed.append(Placed(rating, base_rate, areas))
    return placed
