"""What a caller asks of a table, and the words in which a table is refused on every route."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ...errors import InputError, nearest
from .headers import Column, bare_name, matching

_HEADERS_SHOWN = 30

Mark = TypeVar("Mark")


class MissingColumn(InputError):
    """A table lacks the wanted column `name`."""

    name = ""


@dataclass(frozen=True)
class Conventions:
    """What the user says of numbers and dates that could be read in two ways."""

    decimal: str | None = None
    date_order: str | None = None
    latest_year: int | None = None


_NOTHING_SAID = Conventions()


@dataclass(frozen=True)
class ColumnRequest:
    """The columns wanted, by alias, and the key or option under which the user gives `options`."""

    columns: Mapping[str, Column]
    # Whatever has the fields of `Conventions`.
    options: Any = _NOTHING_SAID
    key: str = "--format"

    def setting(self, name: str, value: str) -> str:
        """How the user sets a reading option: in an experiment, a command or a request."""
        if self.key.startswith("--"):
            return f"`{self.key} {name}={value}`"
        if self.key == "params":
            return f"`params.{name}: {value}`"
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
            matches = matching(column.name, headers)
            if len(matches) > 1:
                places = " and ".join(str(position + 1) for position in matches)
                raise InputError(
                    f"{label} has more than one column named {column.name!r} "
                    f"(columns {places}). Rename or remove all but one."
                )
            if matches:
                found[alias] = matches[0]
            elif column.required:
                error = MissingColumn(self._missing(column.name, headers, label))
                error.name = column.name
                raise error
        return found

    def _missing(self, name: str, headers: Sequence[str], label: str) -> str:
        names = [header.strip() for header in headers if header.strip()]
        shown = ", ".join(shorten(name) for name in names[:_HEADERS_SHOWN])
        shown += ", ..." if len(names) > _HEADERS_SHOWN else ""
        return f"{label} has no column {name!r}.{nearest(name, names)} Its columns are: {shown}."


@dataclass(frozen=True)
class RawColumn(Generic[Mark]):
    """A column as the user wrote it. `locate` gives the first row with a mark, and its value."""

    label: str
    header: str
    locate: Callable[[Mark], tuple[int, str]]

    def refusal(self, mark: Mark, problem: str) -> InputError:
        row, value = self.locate(mark)
        return InputError(
            f"{self.label}, row {row}, column {self.header!r}: '{shorten(value)}' {problem}"
        )


def unfit(label: str, header: str, content: str) -> InputError:
    return InputError(
        f"{label}, column {header!r} holds {content}. Store it as text, numbers or dates."
    )


def shorten(value: str, length: int = 60) -> str:
    """A user's value, fit to stand in a message."""
    printable = "".join(c if c.isprintable() else repr(c)[1:-1] for c in value[: length + 1])
    return printable if len(value) <= length else printable[:length] + "..."
