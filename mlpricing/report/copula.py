"""The report on a copula model: the ranking, the fit, and what dependence does to prices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter
from scipy.special import logit, ndtr, ndtri

from mlpricing.models.copula.dependence import Dependence
from mlpricing.models.copula.estimator import Copula
from mlpricing.models.copula.likelihood import dependence_at
from mlpricing.report.charts import GREY, INK, chart, colour, new_figure, short
from mlpricing.report.model_details import View
from mlpricing.report.page import Block, Chart, Details, Table, Text
from mlpricing.report.relativities import priced_relativities, relativity_chart

_SHOWN_CANDIDATES = 10
_NAMED_CELLS = 60
_FORMATS = {
    "theta": ".3f",
    "tau": ".3f",
    "loglik": ",.1f",
    "mape": ".2f",
    "rsce": ".3f",
    "xvcic": ",.1f",
    "rn_pvalue": ".4f",
}


def _view(estimator: Copula, tables: Mapping[str, Any], name: str, drawn: bool) -> list[Block]:
    coefficients = Details("Coefficients", [Table(tables["coefficients.csv"], most_rows=500)])
    if not drawn:
        return [coefficients]
    relativities = relativity_chart(priced_relativities(estimator), name)
    return [*blocks(estimator), relativities, coefficients]


COPULA_VIEW = View(_view, {"coefficients.csv"}, {"candidates.csv"})


def blocks(estimator: Copula) -> list[Block]:
    """What the estimator noted when it wrote its tables and its pricing-matrix columns."""
    findings, fit = estimator.findings_, estimator.model_.fit
    found: list[Block] = []
    if "fit" in findings:
        found += _summary(findings["fit"])
        found += _ranking(pd.DataFrame(findings["candidates"]))
        found.append(_pseudo_chart(findings["points"], dependence_at(fit.candidate, fit.shapes)))
        found.append(_margin_chart(findings["points"], findings["fit"]))
    if "cells" in findings:
        found += _shifts(pd.DataFrame(findings["cells"]))
    return found


def periods_table(winners: pd.DataFrame, label: str) -> Table:
    """The rows of periods.csv."""
    caption = (
        f"{label}, fitted on each period's cells alone with the margins that won on all periods. "
        "The families rank on RSCE, xvCIC and the Rn test. Few cells tell families apart poorly, "
        "so look first at whether τ keeps its sign. These fits set no price."
    )
    unneeded = ["converged", *(["reason"] if winners["converged"].all() else [])]
    return Table(winners.drop(columns=unneeded), caption, _FORMATS)


def _summary(fit: Mapping[str, Any]) -> list[Block]:
    turned = f", rotated by {fit['rotation']}°" if fit["rotation"] else ""
    error = fit["theta_std_error"]
    precision = "at the end of its range" if error is None else f"standard error {error:.2g}"
    lean = "more" if fit["tau"] > 0 else "less"
    meaning = f"the more claims, the {lean} each one tends to cost"
    if abs(fit["tau"]) < 0.02:
        meaning = "the number of claims says next to nothing of what each one costs"
    found: list[Block] = [
        Text(
            f"The average cost is {fit['severity']} and the count {fit['count']}, joined by the "
            f"{fit['family']} copula{turned}, with θ = {fit['theta']:.3f} ({precision}). "
            f"Kendall's τ is {fit['tau']:.3f}: {meaning}."
        )
    ]
    if "claim_dispersion" in fit:
        found.append(
            Text(
                f"A cell's average cost has the dispersion {fit['dispersion']:.2g} + "
                f"{fit['claim_dispersion']:.2g} / claims, so a larger cell counts for more."
            )
        )
    if fit["rn_pvalue"] < 0.05:
        found.append(
            Text(
                f"The Rn test rejects this copula (p = {fit['rn_pvalue']:.2g}). Judge the premiums "
                "by the leaderboard, and read the simulated percentiles as approximate."
            )
        )
    return found


def _ranking(candidates: pd.DataFrame) -> list[Block]:
    converged = candidates["converged"].astype(bool)
    fitted = candidates[converged].drop(columns=["converged", "reason"])
    fitted = fitted.astype({"rotation": int, "borda": int})
    caption = (
        "Borda points: the ranks on cross-validated MSE and MAPE, on RSCE and on xvCIC, plus 1 if "
        "the Rn test rejects at 5%. The fewest win."
    )
    found: list[Block] = [Table(fitted.head(_SHOWN_CANDIDATES), caption, _FORMATS)]
    if len(fitted) > _SHOWN_CANDIDATES:
        found.append(Details(f"All {len(fitted)} candidates", [Table(fitted, "", _FORMATS)]))
    if not converged.all():
        failed = candidates.loc[~converged, ["severity", "count", "family", "reason"]]
        found.append(Table(failed, "Candidates that failed, and so could not win."))
    return found


def _pseudo_chart(points: Mapping[str, Any], dependence: Dependence) -> Chart:
    u, v = np.clip(points["pseudo_observations"], 5e-5, 1 - 5e-5)
    figure, (ranks, scores) = new_figure(2, height=4.2)
    dots = {"s": 16 if len(u) < 400 else 4, "color": colour(0), "alpha": 0.5, "linewidths": 0}
    ranks.scatter(u, v, **dots)
    scores.scatter(ndtri(u), ndtri(v), **dots)
    x, y = np.meshgrid(*[np.linspace(-3.6, 3.6, 145)] * 2)
    log_density = dependence.log_density(logit(ndtr(x.ravel())), logit(ndtr(y.ravel())))
    density = np.exp(log_density.reshape(x.shape))
    ranks.contour(ndtr(x), ndtr(y), density, [0.5, 0.8, 1.25, 2], colors=colour(1), linewidths=1)
    joint = density * np.exp(-(x**2 + y**2) / 2)
    heights = np.sort(joint.ravel())
    levels = heights[np.searchsorted(np.cumsum(heights) / heights.sum(), [0.01, 0.1, 0.5])]
    scores.contour(x, y, joint, levels, colors=colour(1), linewidths=1.3)
    ranks.set(title="As ranks", xlabel="average cost", ylabel="count")
    scores.set(title="As normal scores", xlabel="average cost", ylabel="count")
    caption = (
        f"Pseudo-observations ({len(u):,} of {points['claimants']:,}) against the fitted copula. "
        "First: where its density is 0.5, 0.8, 1.25 and 2. Second: the curves that should enclose "
        "50%, 90% and 99% of the points."
    )
    return chart("copula_pseudo_observations", figure, caption)


def _margin_chart(points: Mapping[str, Any], fit: Mapping[str, Any]) -> Chart:
    figure, axes = new_figure(2, height=3.6)
    titles = f"Average cost: {fit['severity']}", f"Count: {fit['count']}"
    for axis, title, scores in zip(axes, titles, points["scores"], strict=True):
        axis.axline((0, 0), slope=1, color=GREY, zorder=0)
        axis.scatter(points["expected_scores"], scores, s=9, color=colour(0), linewidths=0)
        axis.set(title=title, xlabel="expected normal score", ylabel="observed normal score")
    caption = (
        "Q-Q plots of the margins, given each row's factors. A margin that fits follows the line; "
        "points above it on the right mean a heavier tail than the model's."
    )
    return chart("copula_margins", figure, caption)


def _shifts(cells: pd.DataFrame) -> list[Block]:
    cells["change"] = cells["pure_premium"] / cells["independent_premium"] - 1
    cells = cells.sort_values("change", ignore_index=True)
    named = len(cells) <= _NAMED_CELLS
    figure, (axis,) = new_figure(1, height=1.2 + 0.16 * len(cells) if named else 3.2)
    axis.barh(cells.index, cells["change"], height=0.8 if named else 1, color=colour(0))
    axis.axvline(0, color=INK, linewidth=0.8)
    axis.xaxis.set_major_formatter(PercentFormatter(1))
    axis.set(xlabel="change in pure premium from independence", ylim=(-1, len(cells)))
    if named:
        axis.set_yticks(cells.index, [short(name, 45) for name in cells["cell"]], fontsize=8)
    else:
        axis.set(yticks=[], ylabel=f"{len(cells):,} cells, in order")
    typical = np.average(cells["change"].abs(), weights=cells["exposure"])
    caption = (
        "Each cell's premium against the one from the same margins fitted apart. Both are "
        f"rebalanced to the same total. Weighted by exposure, a premium moves by {typical:.1%}."
    )
    # The premiums themselves stand in the pricing matrix, where controls and caps are applied.
    table = Table(cells[["cell", "exposure", "change"]], formats={"change": "+.1%"})
    return [chart("copula_against_independence", figure, caption), Details("By cell", [table])]
