"""How a value is spelt as a level."""

import datetime


def level_text(value: object) -> str:
    """A typed value as the name of a level: 1 and 1.0 are "1", and True is "true"."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    text = str(value)
    return text.lower() if text in ("True", "False") else text.removesuffix(".0")
