"""What a caller asks of a file, and how its column names are matched to the file's headers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from mlpricing.config.reading import ReadOptions
from mlpricing.errors import InputError, nearest
from mlpricing.scoring.headers import Column, bare_name, folded_name

_HEADERS_SHOWN = 30


@dataclass(frozen=True)
class Request:
    """The columns wanted, by SQL alias, and the experiment key or option that names the file."""

    columns: Mapping[str, Column]
    options: ReadOptions
    key: str

    def setting(self, name: str, value: str) -> str:
        """How the user sets a reading option: in the experiment, or on the command line."""
        if self.key.startswith("--"):
            return f"`{self.key} {name}={value}`"
        return f"`{self.key}.format.{name}: {value}`"

    def count_matches(self, headers: Sequence[str]) -> int:
        """How many of the wanted columns are among `headers`."""
        present = {bare_name(header) for header in headers}
        return len({bare_name(column.name) for column in self.columns.values()} & present)

    def is_met_by(self, headers: Sequence[str]) -> bool:
        """Whether every required column is among `headers`."""
        present = {bare_name(header) for header in headers}
        return all(bare_name(c.name) in present for c in self.columns.values() if c.required)

    def positions(self, headers: Sequence[str], label: str) -> dict[str, int]:
        """The position among `headers` of each wanted column that the file has."""
        found = {}
        for alias, column in self.columns.items():
            matches = _matches(column.name, headers)
            if len(matches) > 1:
                places = " and ".join(str(position + 1) for position in matches)
                raise InputError(
                    f"{label} has more than one column named {column.name!r} "
                    f"(columns {places}). Rename or remove all but one."
                )
            if matches:
                found[alias] = matches[0]
            elif column.required:
                raise InputError(self._missing(column.name, headers, label))
        return found

    def _missing(self, name: str, headers: Sequence[str], label: str) -> str:
        names = [header.strip() for header in headers if header.strip()]
        shown = ", ".join(shorten(name) for name in names[:_HEADERS_SHOWN])
        shown += ", ..." if len(names) > _HEADERS_SHOWN else ""
        message = f"{label} has no column {name!r}.{nearest(name, names)} Its columns are: {shown}."
        if not self.count_matches(headers) and len(self.columns) > 1:
            message += (
                f" If those are not its column names, set {self.setting('header_row', 'N')}"
                f" or {self.setting('separator', 'CHARACTER')}."
            )
        return message


def shorten(value: str, length: int = 60) -> str:
    """A user's value, fit to stand in a message."""
    printable = "".join(c if c.isprintable() else repr(c)[1:-1] for c in value[: length + 1])
    return printable if len(value) <= length else printable[:length] + "..."


def _matches(name: str, headers: Sequence[str]) -> list[int]:
    """The closest spelling wins, so that a file may hold both `age` and `Age`."""
    spellings: tuple[Callable[[str], str], ...] = (str.strip, folded_name, bare_name)
    for spell in spellings:
        if found := [n for n, header in enumerate(headers) if spell(header) == spell(name)]:
            return found
    return []
