"""Checking that a saved model gives the prices that it gave before it was saved."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from .forms.base import Form

CHECK_TOLERANCE = 1e-9
# For the user's own estimators. One in 32 bits has other last digits on another processor.
OWN_CODE_TOLERANCE = 1e-5

Prices = Mapping[str, Any]


def _relative_gap(wanted: Prices, found: Prices) -> float:
    """The largest relative difference over the columns of `wanted`."""
    tiny = np.finfo(float).tiny
    gaps = [
        np.abs(np.subtract(found[name], values)) / np.maximum(np.abs(values), tiny)
        for name, values in wanted.items()
    ]
    return float(np.max(gaps))


def require_prices(
    wanted: Prices,
    price: Callable[[], Prices],
    message: Callable[[str], str],
    tolerance: float = CHECK_TOLERANCE,
) -> None:
    """Refuse unless `price()` gives `wanted`. `message` puts the fault in its setting."""
    try:
        gap = _relative_gap(wanted, price())
    except InputError:
        raise
    except Exception as error:
        # A plug-in that has lost its state can fail in any way.
        raise InputError(message(f"pricing fails with {type(error).__name__}: {error}")) from error
    if not gap <= tolerance:
        raise InputError(message(f"prices are up to {100 * gap:.3g}% off"))


def require_copy(estimator: Form, copy: Form, codes: np.ndarray) -> None:
    """Refuse a saved `copy` that prices `codes` otherwise, and name the state that it lost."""

    def rates(form: Form) -> Prices:
        return dict(zip(("frequency", "severity"), form.price(codes), strict=True))

    def message(fault: str) -> str:
        changed = [
            name
            for name, value in vars(estimator).items()
            if name != "fitted_" and not _is_kept(value, getattr(copy, name, None))
        ]
        cause = f" Saving changes or leaves out {', '.join(changed)}." if changed else ""
        return (
            f"{type(estimator).__name__} is not the same once it is saved: {fault}.{cause} Keep "
            "fitted state in attributes that end in _, or write `save_state` and `load_state`."
        )

    require_prices(rates(estimator), lambda: rates(copy), message)


def _is_kept(value: Any, copy: Any) -> bool:
    if isinstance(value, dict):
        return (
            isinstance(copy, dict)
            and value.keys() == copy.keys()
            and getattr(value, "default_factory", None) is getattr(copy, "default_factory", None)
            and all(_is_kept(own, copy[key]) for key, own in value.items())
        )
    if isinstance(value, np.generic):
        return _is_kept(value.item(), copy)
    return type(value) is type(copy) and repr(value) == repr(copy)
