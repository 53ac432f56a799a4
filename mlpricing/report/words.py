"""How pages and warnings word amounts, bands, lists and models."""

import re
from collections.abc import Sequence

_NUMBER = r"-?(?:\d+(?:\.\d+)?|inf)"
_BAND = re.compile(rf"\[({_NUMBER}), ({_NUMBER})\)")
# From here on, cents are noise.
_WHOLE_MONEY = 10_000

# By the name of a built-in estimator.
_MODELS = {
    "flat": "one price for all",
    "glm": "a generalised linear model: a base rate times a multiplier for each factor",
    "cart": "decision trees, which sort members into a few groups with one price each",
    "gbm": "gradient boosting: many small trees, which can find how factors act together",
    "copula": "a joint model of the number of claims and their size, which may be linked",
    "blend": "a weighted mix of other models",
    "tariff": "a rating table that follows another model's prices",
    "experience": "another model's price, moved by each group's own record",
    "column": "a score that the rows already held, brought to the total cost",
    "naive": "the last value, repeated",
    "seasonal_naive": "last year's values, repeated",
    "drift": "the last value, moving on at its mean rate of change",
    "ets": "exponential smoothing: a level, trend and season that follow recent values",
    "arima": "a regression of the series on its own past values and errors",
    "mlp": "a small neural network from recent values to the next ones",
    "bsts": "a Bayesian model of a level and seasons",
    "combination": "a mix of several forecasts",
}


def model_meaning(estimator: str) -> str:
    """Say what kind of model an estimator gives."""
    return _MODELS.get(estimator, f"your own {estimator.strip('<>').partition('(')[0]}")


def money(amount: float, beside: float = 0.0) -> str:
    """Write an amount, with the decimals that suit it and the largest amount `beside` it."""
    size = max(abs(amount), abs(beside))
    if size >= _WHOLE_MONEY:
        return f"{amount:z,.0f}"
    if size >= 1 or not size:
        return f"{amount:z,.2f}"
    return f"{amount:#.3g}"


def readable(text: str, brief: bool = False) -> str:
    """Spell out each band in `text`, such as `[50, inf)`. A chart has room only for the `brief`."""
    return _BAND.sub(lambda band: _band(band[1], band[2], brief), text)


def _band(low: str, high: str, brief: bool) -> str:
    if low == "-inf":
        return f"under {_grouped(high)}"
    if high == "inf":
        return f"{_grouped(low)}+" if brief else f"{_grouped(low)} and over"
    if brief:
        return f"{_grouped(low)} to <{_grouped(high)}"
    return f"{_grouped(low)} to under {_grouped(high)}"


def _grouped(number: str) -> str:
    """Group the thousands of a long whole number. A year has only four digits."""
    return f"{int(number):,}" if re.fullmatch(r"-?\d{5,}", number) else number


def listed(names: Sequence[str]) -> str:
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]}"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
