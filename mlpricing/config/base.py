"""The building blocks of the schema."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from mlpricing.errors import nearest, redact
from mlpricing.scoring.values.arrow_frames import as_pandas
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


class Database(Section):
    """A table or a query of a database, in place of a file."""

    database: str = Field(
        repr=False, description="Its SQLAlchemy address, such as `postgresql://user@host/claims`."
    )
    table: str | None = Field(None, description="A table or view, as `NAME` or `SCHEMA.NAME`.")
    query: str | None = Field(None, description="A `select` statement, in place of `table`.")

    @property
    def address(self) -> str:
        """The address as it may be shown or saved: without its password."""
        address = re.sub(r"(?s)(://[^/:]*:).*@", r"\1***@", self.database)
        return redact(re.sub(r"(?i)([?&](?:odbc_connect|passwd)=)[^&]*", r"\1***", address))

    @property
    def label(self) -> str:
        """What messages call it."""
        rows = f"the table {self.table}" if self.table else "the query"
        return f"{rows} of {self.address}"

    @field_validator("database", mode="before")
    @classmethod
    def _located_address(cls, given: Any) -> str:
        """Take SQLAlchemy's URL object too, and find a file's database as any file is found."""
        if hasattr(given, "render_as_string"):
            given = given.render_as_string(hide_password=False)
        if not isinstance(given, str) or not re.match(r"[\w+]+://", given):
            raise ValueError("give an address, such as postgresql://user@host/claims.")
        file = re.fullmatch(r"((?:sqlite|duckdb)[\w+]*:///)(?!:memory:|file:)([^?]+)(.*)", given)
        if not file:
            return str(given)
        folder = given.folder if isinstance(given, Located) else Path.cwd()
        return f"{file[1]}{(folder / Path(file[2]).expanduser()).resolve()}{file[3]}"

    @model_validator(mode="after")
    def _table_or_query(self) -> Self:
        if bool(self.table) == bool(self.query):
            raise ValueError("beside `database`, give either `table` or `query`.")
        return self


def names_database(given: Any) -> bool:
    """Tell the mapping of a `Database`, even a faulty one, from a mapping of files by period."""
    return isinstance(given, Mapping) and any(key in Database.model_fields for key in given)


def _source(given: Any) -> Any:
    given = as_pandas(given)
    if hasattr(given, "columns") or isinstance(given, Database):
        return given
    if names_database(given):
        return Database.model_validate(given)
    if isinstance(given, str) and re.match(r"[\w+]{2,}://", given):
        raise ValueError(
            "a path names a file on this machine. For a database, write "
            "{database: ADDRESS, table: NAME}"
        )
    if given == FRAME_PLACEHOLDER:
        raise ValueError("this experiment was run on a DataFrame: name a file in its place")
    if isinstance(given, list | tuple):
        if not given:
            raise ValueError("the list of files is empty")
        return [_absolute(path) for path in given]
    return _absolute(given)


def _source_text(source: Any) -> Any:
    if isinstance(source, Database):
        return source.model_dump(exclude_none=True) | {"database": source.address}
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
    WithJsonSchema({"type": "path, glob, list or database"}),
]
"""A path, a glob or a list of them, made absolute; a `Database`; from Python, also a frame."""

Level = Annotated[str, BeforeValidator(_level)]
"""A level or a period, as text however YAML typed it."""
