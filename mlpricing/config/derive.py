"""The `data.derive` key: columns that are worked out from others of the same row."""

import graphlib
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from mlpricing.config.base import FilePath, Level, Section
from mlpricing.config.data_parts import ColumnName
from mlpricing.config.reading import ReadOptions
from mlpricing.errors import InputError
from mlpricing.scoring.expressions import compile_expression
from mlpricing.scoring.expressions.syntax import parse
from mlpricing.scoring.values.headers import bare_name


def _by_name(value: Any, meaning: Any) -> Any:
    """Turn a column or a list of them into a mapping, in which each has its `meaning`."""
    names = [value] if isinstance(value, str | int) else value
    if not isinstance(names, list | tuple):
        return value
    if not all(isinstance(name, str | int) for name in names):
        raise ValueError("give a column, a list of them, or a mapping.")
    return {name: meaning(name) for name in names}


class LookupRule(Section):
    """A value from a table, which is saved with the model."""

    lookup: FilePath = Field(description="The table's file.")
    key: dict[ColumnName, ColumnName] = Field(
        min_length=1,
        description="The column to look up, a list of them, or a mapping of the members' names "
        "to the table's.",
    )
    value: ColumnName = Field(description="The table's column with the result.")
    default: Level | None = Field(
        None, description="The result for a key that the table lacks. Without one it is missing."
    )
    match: Literal["exact", "prefix"] = Field(
        "exact", description="With `prefix`, a code takes its longest beginning in the table."
    )
    format: ReadOptions | None = Field(None, description="Settles what the file leaves ambiguous.")

    @field_validator("key", mode="before")
    @classmethod
    def _same_names(cls, value: Any) -> Any:
        return _by_name(value, lambda name: name)


class FunctionRule(Section):
    """A value from your own function, which takes a DataFrame and returns one value a row."""

    function: str = Field(description="The function, as module:name.")
    columns: dict[ColumnName, Literal["auto", "numeric", "categorical", "date"]] = Field(
        min_length=1, description="The DataFrame's columns: a list, or each with its kind."
    )

    @field_validator("function", mode="before")
    @classmethod
    def _name_function(cls, value: Any) -> Any:
        if callable(value):
            module = getattr(value, "__module__", "")
            name = getattr(value, "__name__", "")
            if getattr(sys.modules.get(module), name, None) is not value:
                raise ValueError("it could not be found again. Define it at a module's top level.")
            return f"{module}:{name}"
        if not (isinstance(value, str) and re.fullmatch(r"\w+(\.\w+)*:\w+", value)):
            raise ValueError("name it as module:name, such as my_features:score.")
        return value

    @field_validator("columns", mode="before")
    @classmethod
    def _list_columns(cls, value: Any) -> Any:
        return _by_name(value, lambda _: "auto")


def _pick_rule(value: Any) -> Any:
    if isinstance(value, LookupRule | FunctionRule):
        return value
    if isinstance(value, dict) and ("lookup" in value or "function" in value):
        return (LookupRule if "lookup" in value else FunctionRule).model_validate(value)
    if not isinstance(value, str):
        raise ValueError(
            "give an expression in quotes, {lookup: ..., key: ..., value: ...} or "
            "{function: ..., columns: [...]}."
        )
    try:
        compile_expression(value, lambda _: "number")
    except InputError as error:
        raise ValueError(str(error)) from None
    return value


Rule = str | LookupRule | FunctionRule
Derived = Annotated[Rule, BeforeValidator(_pick_rule)]


def inputs_of(derive: Mapping[str, Rule]) -> Iterator[tuple[str, str]]:
    """Pair the name of each derived column with each column that it reads."""
    for name, rule in derive.items():
        if isinstance(rule, str):
            columns = list(parse(rule).column_names())
        else:
            columns = list(rule.key if isinstance(rule, LookupRule) else rule.columns)
        for column in dict.fromkeys(columns):
            yield name, column


def in_working_order(derive: Mapping[str, Rule]) -> list[str]:
    """Order the derived columns so that each follows those that it reads."""
    reads: dict[str, list[str]] = {name: [] for name in derive}
    for name, column in inputs_of(derive):
        if column in derive:
            reads[name].append(column)
    try:
        return list(graphlib.TopologicalSorter(reads).static_order())
    except graphlib.CycleError as error:
        cycle = " reads ".join(error.args[1][::-1])
        raise ValueError(
            f"`derive` has a cycle: {cycle}. A derived column needs a name of its own."
        ) from None


def check_derive(derive: Mapping[str, Rule], member: Sequence[str]) -> None:
    """Refuse a cycle, names that only look different, and a table with a row for each member."""
    in_working_order(derive)
    spelling = {bare_name(name): name for name in derive}
    for name in [*derive, *(column for _, column in inputs_of(derive))]:
        if (other := spelling.get(bare_name(name), name)) != name:
            raise ValueError(
                f"`derive` has {name!r} and {other!r}, which name the same column. Spell them "
                "alike, or give the derived column a name of its own."
            )
    ids = set(map(bare_name, member))
    for name, rule in derive.items():
        if ids and isinstance(rule, LookupRule) and ids <= set(map(bare_name, rule.key)):
            raise ValueError(
                f"derive.{name} looks up the member's id, so the model would hold a row of each "
                "member. Bring that table in with `join`."
            )
