"""A pricing run's backtest: its chapter, and what it adds to the answer."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.stats import binom

from mlpricing.config.premium import Margin
from mlpricing.config.pricing import PricingExperiment
from mlpricing.report import charts
from mlpricing.report.answer import LATER_PERIODS, PriceCheck
from mlpricing.report.page import MONEY, Block, Chapter, Chart, Details, Notice, Table, Text
from mlpricing.report.words import counted, listed

# In a large portfolio any miss is beyond chance. A smaller one than this is no news to a committee.
_MATERIAL = 0.05
# A margin is doubted when its shortfalls had less than this chance.
_UNLIKELY = 0.05
_MOST_MODELS_DRAWN = 7
_MOST_PERIODS_NAMED = 6
_FORMATS = dict.fromkeys(("ratio", "lower", "upper", "margin"), ".1%")
_FORMATS |= {"actual": MONEY, "expected": MONEY, "exposure": ",.0f"}


def backtest_checks(
    experiment: PricingExperiment, own: pd.DataFrame, missed: Sequence[bool]
) -> list[PriceCheck]:
    """Judge one model's lines. `missed` marks the periods whose miss is beyond chance."""
    label = own["model"].iloc[0]
    opening = f"In the backtest, {label} priced {counted(len(own), 'period')} from earlier data."
    wrong = own[np.array(missed) & ((own["ratio"] - 1).abs() > _MATERIAL)]
    if wrong.empty:
        text = f"{opening} Their cost was {_ratios(own)}."
        checks = [PriceCheck.passing(LATER_PERIODS, text)]
    else:
        text = (
            f"{opening} Cost was {_ratios(wrong)}, which chance does not explain. "
            "Check premium.trend and the other factors of the projection."
        )
        checks = [PriceCheck.doubting(LATER_PERIODS, text)]
    if not _has_margin(experiment):
        return checks
    enough = int(own["covered"].sum())
    text = f"Its margin would have been enough in {enough} of {counted(len(own), 'period')}."
    asked = experiment.premium.margin if experiment.premium else None
    confidence = asked.confidence if isinstance(asked, Margin) else Margin().confidence
    if binom.cdf(enough, len(own), confidence) < _UNLIKELY:
        text = (
            f"In the backtest, the margin of {label} would have been enough in only {enough} of "
            f"{counted(len(own), 'period')}."
        )
        return [*checks, PriceCheck.doubting("margin", text)]
    return [*checks, PriceCheck.passing("margin", text)]


def backtest_section(
    experiment: PricingExperiment,
    table: pd.DataFrame,
    segments: pd.DataFrame | None,
    notes: Sequence[str],
) -> Chapter:
    """Show backtest.csv and backtest_segments.csv, whose first model ranks first."""
    best = table["model"].iloc[0]
    blocks: list[Block] = [Text(_method(experiment, table)), *map(Notice, notes), _chart(table)]
    # What matters most comes first, where a narrow screen shows it.
    first = ["model", "period", "ratio", "lower", "upper", "margin", "covered"]
    shown = table[[*first, *table.columns.drop(first)]]
    shown = shown.assign(covered=np.where(table["covered"], "yes", "no"))
    if not _has_margin(experiment):
        shown = shown.drop(columns=["margin", "covered"])
    names = {"origin": "known up to", "premium_deviance": "premium deviance"}
    shown = shown.rename(columns=names | {"covered": "margin enough"})
    is_best = shown["model"] == best
    blocks.append(Table(shown[is_best].drop(columns="model"), f"{best}, by period", _FORMATS))
    if not is_best.all():
        blocks.append(Table(_by_model(table, _has_margin(experiment)), "Each model", _FORMATS))
        blocks.append(
            Details("The other models, by period", [Table(shown[~is_best], "", _FORMATS)])
        )
    if segments is not None:
        blocks += _by_segment(segments, best)
    return Chapter("Backtest", blocks)


def _has_margin(experiment: PricingExperiment) -> bool:
    return bool(experiment.premium and experiment.premium.margin)


def _ratios(lines: pd.DataFrame) -> str:
    if len(lines) > _MOST_PERIODS_NAMED:
        low = lines["ratio"].min()
        return f"{low:.0%} to {lines['ratio'].max():.0%} of its prices in {len(lines)} periods"
    first, *others = zip(lines["ratio"], lines["period"], strict=True)
    texts = [f"{ratio:.0%} in {period}" for ratio, period in others]
    return listed([f"{first[0]:.0%} of its prices in {first[1]}", *texts])


def _method(experiment: PricingExperiment, table: pd.DataFrame) -> str:
    ahead = experiment.backtest.ahead if experiment.backtest else 1
    premium = "projected" if experiment.premium else "pure"
    text = (
        f"Each period is priced as it could have been {counted(ahead, 'period')} before: the "
        "models are fitted on what was known then, and quote the members that the period had. The "
        f"ratio is their actual cost, as it is known today, over their {premium} premiums. Above "
        "100%, prices were too low. Its 95% interval allows for chance in that period's cost."
    )
    if any(model.tune for model in experiment.models):
        text += f" Models were tuned once, on what was known up to {table['origin'].iloc[0]}."
    factors = experiment.premium.factors.values() if experiment.premium else ()
    if any(isinstance(factor, float) for factor in factors):
        text += " Factors that the experiment states as numbers apply in full to every period."
    if experiment.shock:
        text += " The actual cost includes any shock in its period, which no price foresaw."
    return text


def _chart(table: pd.DataFrame) -> Chart:
    labels = list(table["model"].unique())[:_MOST_MODELS_DRAWN]
    periods = list(table["period"].unique())
    figure, (axes,) = charts.new_figure(width=5.6, height=3.4)
    axes.axhline(100, color=charts.INK, lw=0.8)
    for position, label in enumerate(labels):
        own = table[table["model"] == label]
        places = np.arange(len(own)) + 0.6 * (position - (len(labels) - 1) / 2) / max(
            len(labels), 4
        )
        # An interval without an end must not set the scale.
        upper = np.minimum(own["upper"], 3 * max(own["ratio"].max(), 1))
        axes.vlines(places, 100 * own["lower"], 100 * upper, color=charts.colour(position), lw=1)
        style = charts.line_style(position, joined=False)
        axes.plot(places, 100 * own["ratio"], label=charts.short(label), **style)
    charts.label_levels(axes, periods)
    axes.set(ylabel="actual over expected cost, %", xlim=(-0.5, len(periods) - 0.5))
    charts.legend(axes)
    return charts.chart("backtest", figure, "By the period that was priced, with 95% intervals.")


def _by_model(table: pd.DataFrame, has_margin: bool) -> pd.DataFrame:
    rows = []
    for label, own in table.groupby("model", sort=False):
        row = {
            "model": label,
            "ratio": own["actual"].sum() / own["expected"].sum(),
            "premium deviance": np.average(own["premium_deviance"], weights=own["exposure"]),
        }
        if has_margin:
            row["margin enough"] = f"{own['covered'].sum()} of {len(own)}"
        rows.append(row)
    return pd.DataFrame(rows)


def _by_segment(segments: pd.DataFrame, best: str) -> list[Block]:
    """Set each level's ratio out by period: the best model's openly, the others' folded."""
    own: list[Block] = []
    others: list[Block] = []
    for (label, column), lines in segments.groupby(["model", "column"], sort=False):
        texts = [
            "" if np.isnan(ratio) else f"{ratio:.0%} ({lower:.0%} to {upper:.0%})"
            for ratio, lower, upper in lines[["ratio", "lower", "upper"]].to_numpy()
        ]
        wide = lines.assign(text=texts).pivot(index="level", columns="period", values="text")
        wide = wide.loc[lines["level"].unique(), lines["period"].unique()]
        wide = wide.rename_axis(index=f"level of {column}", columns=None).reset_index()
        caption = f"{label}: actual over expected cost, by {column}"
        (own if label == best else others).append(Table(wide, caption))
    return [*own, Details("The other models, by segment", others)] if others else own
