"""What a caller asks of a file."""

from collections.abc import Sequence
from dataclasses import dataclass

from mlpricing.config.reading import ReadOptions
from mlpricing.scoring.values.frames import FRAME
from mlpricing.scoring.values.wanted import ColumnRequest


@dataclass(frozen=True)
class Request(ColumnRequest):
    """The wanted columns by SQL alias, with the options that only a file needs."""

    options: ReadOptions

    def _missing(self, name: str, headers: Sequence[str], label: str) -> str:
        message = super()._missing(name, headers, label)
        if label != FRAME and not self.count_matches(headers) and len(self.columns) > 1:
            message += (
                f" If those are not its column names, set {self.setting('header_row', 'N')}"
                f" or {self.setting('separator', 'CHARACTER')}."
            )
        return message
