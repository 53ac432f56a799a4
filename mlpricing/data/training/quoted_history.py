"""The former home of `QuotedHistory`."""

from collections.abc import Iterable
from typing import Any

from mlpricing.data.training import history


class QuotedHistory(history.QuotedHistory):
    def __init__(self, connection: Any, data: Any, inputs: Iterable[str], base: str | None) -> None:
        names = [name for name in inputs if name.startswith("prior_")]
        super().__init__(connection, data, names, {"base_period": base})
