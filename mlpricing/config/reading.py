"""The `format` key of a file section: what a file cannot say about itself."""

import codecs
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from pydantic import Field, ValidationError, field_validator

from mlpricing.config.base import Level, Section
from mlpricing.errors import InputError

_SEPARATOR_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
    "space": " ",
}


class ReadOptions(Section):
    """Settles what is ambiguous in a file. Whatever is left out is detected."""

    encoding: str | None = Field(
        default=None,
        description="Encoding of a text file without a byte-order mark, such as cp1250. "
        "UTF-8, UTF-16 and Windows-1252 are detected.",
    )
    separator: str | None = Field(
        default=None, description="The character between the fields of a text file, or `tab`."
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark of numbers written as text."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        default=None, description="The order of day, month and year in dates such as 03/04/2020."
    )
    latest_year: int | None = Field(
        default=None,
        ge=1900,
        le=2200,
        description="The latest year that a two-digit year can stand for.",
    )
    sheet: Level | None = Field(
        default=None, description="The name of the sheet to read in a workbook."
    )
    header_row: int | None = Field(
        default=None,
        ge=1,
        le=1000,
        description="The row that holds the column names, counted from 1.",
    )
    total_row: bool | None = Field(
        default=None,
        description="`true` leaves out the last row as totals; `false` takes every row for data.",
    )

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "a".encode(name)
        except (LookupError, UnicodeError):
            raise ValueError(f"unknown encoding {name!r}; try utf-8, cp1252 or cp1250") from None
        return codecs.lookup(name).name

    @field_validator("separator")
    @classmethod
    def _one_character(cls, separator: str | None) -> str | None:
        if separator is None:
            return None
        separator = _SEPARATOR_NAMES.get(separator.lower(), separator)
        if len(separator) != 1 or separator in '"\r\n\0':
            raise ValueError("give one character, such as ';', or the word tab")
        return separator


def parse_format(settings: Sequence[str] | None) -> ReadOptions:
    """The options that a command was given as `--format KEY=VALUE`."""
    given = {}
    for setting in settings or ():
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--format {setting}: expected KEY=VALUE, as in date_order=dmy")
        given[key.strip()] = value
    try:
        return ReadOptions.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        key = "".join(f" {part}" for part in first["loc"])
        raise InputError(f"--format{key}: {first['msg'].removeprefix('Value error, ')}") from None


def read_options(given: Mapping[str, Any] | ReadOptions | None) -> ReadOptions:
    if isinstance(given, ReadOptions):
        return given
    return parse_format([f"{key}={value}" for key, value in (given or {}).items()])
