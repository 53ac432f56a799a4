"""The errors and the warning that users meet, and the wording that they share."""

import difflib
import re
from collections.abc import Iterable

_USER_INFO = re.compile(r"(://[^/\s:]*:)[^\s]*@")
_QUERY_SECRET = re.compile(r"([?&;](?:password|pwd|token|secret|sslpassword)=)[^&;\s'\"]+", re.I)


class InputError(ValueError):
    """Bad input. The message names the file, key, column or row. Commands exit 2."""


class RunError(RuntimeError):
    """A failure with a known cause that is not the input's. Commands exit 1."""


class PricingWarning(UserWarning):
    """The result stands, but rests on something that the user should know."""


def nearest(word: object, choices: Iterable[object]) -> str:
    """A sentence that suggests the closest choice, or nothing when none is close."""
    by_fold = {str(choice).casefold(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(word).casefold(), by_fold, n=1)
    return f" Did you mean {by_fold[close[0]]!r}?" if close else ""


def redact(text: object) -> str:
    """`text` with the password of every URI in it hidden."""
    return _QUERY_SECRET.sub(r"\1***", _USER_INFO.sub(r"\1***@", str(text)))


def was_interrupted(error: BaseException | None) -> bool:
    """Whether Ctrl-C lies behind `error`. DuckDB reports it as an error of its own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None
