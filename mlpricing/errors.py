"""The errors and the warning that users meet, and the wording that they share."""

import difflib
import re
from collections.abc import Iterable

_USER_INFO = re.compile(r"(://[^/\s:]*:)[^\s]*@")
_QUERY_SECRET = re.compile(r"([?&;](?:password|pwd|token|secret|sslpassword)=)[^&;\s'\"]+", re.I)


class InputError(ValueError):
    """Bad input: a file, key, column, value or saved model that cannot be used.

    The message names the cause and, where there is one, the key that mends it. A command that
    meets it exits with status 2.

    Examples
    --------
    >>> import mlpricing
    >>> try:
    ...     mlpricing.load_model("nowhere")
    ... except mlpricing.InputError as error:
    ...     print(error)
    nowhere: no saved model here. Expected a run's models/LABEL folder.
    """


class UnusableRows(InputError):
    """A sound experiment that its rows cannot support. In a grid, only that variant fails."""


class RunError(RuntimeError):
    """A failure with a known cause that is not the input's.

    The gate's refusal of a promotion is one, and so is a tracking server that does not answer.
    A command that meets it exits with status 1.

    Examples
    --------
    It is no `InputError`, so a pipeline can treat the two apart:

    >>> import mlpricing
    >>> issubclass(mlpricing.RunError, mlpricing.InputError)
    False
    """


class PricingWarning(UserWarning):
    """The result stands, but rests on something that the user should know.

    A quote for a level that training never saw is one. Commands print each warning. In Python
    they follow the `warnings` module, so a filter can silence them or make them errors.

    Examples
    --------
    >>> import warnings
    >>> import mlpricing
    >>> with warnings.catch_warnings(action="error", category=mlpricing.PricingWarning):
    ...     warnings.warn("region: 2 rows have an unseen level", mlpricing.PricingWarning)
    Traceback (most recent call last):
        ...
    mlpricing.errors.PricingWarning: region: 2 rows have an unseen level
    """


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
