"""One check of the gate, and the limits that the checks of prices and of forecasts share."""

from dataclasses import dataclass

# How often a sound model is refused by chance, for its balance and for its accuracy.
BALANCE_MISS = 0.01
ACCURACY_MISS = 0.025


@dataclass(frozen=True)
class Check:
    """`passed` is None for a check that could not be made and does not stop a promotion."""

    name: str
    passed: bool | None
    detail: str


def accuracy_check(is_worse: bool, detail: str) -> Check:
    if is_worse:
        detail += ": worse beyond sampling noise"
    return Check("accuracy", not is_worse, detail)
