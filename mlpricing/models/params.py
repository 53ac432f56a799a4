"""Checks of an estimator's parameters, with messages in the user's terms."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from mlpricing.errors import InputError, nearest


def require_number(
    name: str, value: Any, low: float, high: float = math.inf, *, whole: bool = False
) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or not low <= value <= high or (whole and value != int(value)):
        span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"params.{name} must be a {'whole ' * whole}number {span}, not {value!r}")


def require_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        hint = nearest(value, choices) or f" Use one of {', '.join(map(str, choices))}."
        raise InputError(f"params.{name} cannot be {value!r}.{hint}")
