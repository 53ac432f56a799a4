"""Each built-in estimator's fitted state, and its prices from that."""

from pathlib import Path

from .base import Form


def load_form(folder: str | Path) -> Form:
    """The built-in estimator saved in `folder`, able to price but not to learn."""
    return Form.load(folder)
