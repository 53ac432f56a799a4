"""The columns that are wanted, and how their names are matched to headers."""

import re
import unicodedata
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from typing import Literal

Kind = Literal["text", "number", "date", "period"]


@dataclass(frozen=True)
class Column:
    """A column to read: the user's name for it, and what it holds."""

    name: str
    kind: Kind
    required: bool = True
    # Whether text keeps its spelling, as the diagnosis 401.0 must.
    as_written: bool = False
    # Whether true and false in JSON may stand for the numbers 1 and 0.
    takes_truths: bool = True


def folded_name(name: str) -> str:
    """A column name without regard to case, Unicode form or stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def bare_name(name: str) -> str:
    """The same for `policy_years`, `Policy Years` and `policyYears`."""
    return re.sub(r"^'+(?=[-=+@])|[\s_.\-\x00\ufeff\u200b]+", "", folded_name(name)) or name


def matching(name: str, headers: Sequence[str]) -> list[int]:
    """The positions of the headers that `name` stands for.

    The closest spelling wins, so that a table may hold both `age` and `Age`.
    """
    spellings: tuple[Callable[[str], str], ...] = (str.strip, folded_name, bare_name)
    for spell in spellings:
        wanted = spell(name)
        if found := [n for n, header in enumerate(headers) if spell(header) == wanted]:
            return found
    return []


def factor_header(name: str, figures: Container[str]) -> str:
    """A factor's header in a table of ours, apart from a column of `figures` with its name."""
    return f"{name} (factor)" if name in figures else name
