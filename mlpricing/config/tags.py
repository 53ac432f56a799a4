"""The `tags` key: the user's own labels for a run in MLflow."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator

# What mlpricing logs as tags itself, and reads again.
_OWN = frozenset(
    {
        "best_model",
        "best_run_id",
        "estimator",
        "factors",
        "mape_over",
        "model",
        "model_id",
        "rank",
        "reason",
        "run",
        "state",
        "task",
        "uncommitted",
        "variant",
        "warnings",
    }
)
_OWN_FORMS = re.compile(
    r"(mlflow|mlpricing|code)\..*|.*_fingerprint|(shock|forecast|pricing)_run_id"
)
# MLflow takes a key for a path, and limits its length and that of its value.
_KEY = re.compile(r"\w[\w\-. ]{0,249}")
_LONGEST_VALUE = 5000


def _checked(given: Any) -> dict[str, str]:
    if given is None:
        return {}
    if not isinstance(given, dict):
        raise ValueError("give each tag a name and a value, as in {ticket: PR-12}.")
    tags = {}
    for name, value in given.items():
        key = str(name)
        if not _KEY.fullmatch(key):
            raise ValueError(f"{key!r} cannot name a tag. Use letters, digits, spaces and _ - .")
        if key in _OWN or _OWN_FORMS.fullmatch(key):
            raise ValueError(f"mlpricing or MLflow sets the tag {key!r}. Choose another name.")
        if value is None or isinstance(value, list | tuple | dict):
            raise ValueError(f"the tag {key!r} needs one value, a text or a number.")
        tags[key] = str(value).lower() if isinstance(value, bool) else str(value)
        if len(tags[key]) > _LONGEST_VALUE:
            raise ValueError(f"the tag {key!r} has over {_LONGEST_VALUE:,} characters.")
    return tags


Tags = Annotated[dict[str, str], BeforeValidator(_checked)]
