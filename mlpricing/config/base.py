"""The building blocks of the schema."""

import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from mlpricing.errors import nearest
from mlpricing.scoring.values.levels import level_text

FRAME_PLACEHOLDER = "<DataFrame>"


class Located(str):
    """Text that remembers the folder of the file that held it, in case it is a path."""

    folder: Path


class Section(BaseModel):
    """A mapping of an experiment file. It cannot be changed, and refuses unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in given:
                if key not in known and key not in cls.model_fields:
                    hint = nearest(key, known) or f" The keys here are {', '.join(known)}."
                    raise ValueError(f"unknown key {str(key)!r}.{hint}")
        return given


def _absolute(given: Any) -> str:
    if not isinstance(given, str | os.PathLike) or not str(given):
        raise ValueError("expected a path")
    folder = given.folder if isinstance(given, Located) else Path.cwd()
    return str((folder / Path(given).expanduser()).resolve())


def _source(given: Any) -> Any:
    if hasattr(given, "columns"):
        return given
    if given == FRAME_PLACEHOLDER:
        raise ValueError("this experiment was run on a DataFrame: name a file in its place")
    if isinstance(given, list | tuple):
        if not given:
            raise ValueError("the list of files is empty")
        return [_absolute(path) for path in given]
    return _absolute(given)


def _source_text(source: Any) -> Any:
    return source if isinstance(source, str | list) else FRAME_PLACEHOLDER


def _level(given: Any) -> str:
    if given is None or isinstance(given, list | dict):
        raise ValueError("expected one value")
    return level_text(given)


FilePath = Annotated[str, BeforeValidator(_absolute)]
"""A path, made absolute against the file that names it."""

Source = Annotated[
    Any,
    PlainValidator(_source),
    PlainSerializer(_source_text, when_used="json"),
    WithJsonSchema({"type": "path, glob or list"}),
]
"""A path, a glob or a list of them, made absolute; from Python, also a DataFrame."""

Level = Annotated[str, BeforeValidator(_level)]
"""A level or a period, as text however YAML typed it."""
