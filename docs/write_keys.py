"""Write keys.md from the schema of experiment files. `make docs` runs this."""

import json
import typing
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from mlpricing import limits
from mlpricing.config.experiment import Experiment
from mlpricing.config.loading import TASKS, schema_of
from mlpricing.config.reading import ReadOptions

HEAD = """# Every key of an experiment file

`make docs` writes this page from the schema. `NAME` stands for a name of yours, and `N` for a
position in a list. A key inside an optional section is required only when that section is given.
Where a section has several forms, `one form` marks the keys that make each.
`extends` and `--set` are in [experiments.md](experiments.md), and `sweep` in [grids.md](grids.md).
"""
# The schema needs these, but works them out from other keys.
FILLED_IN = ("data.factors.NAME.kind",)
Row = tuple[str, str, str]
LIMITS = {
    "levels of one factor, after rare ones are pooled": limits.LEVELS,
    "factors": limits.FACTORS,
    "cells of the pricing matrix": limits.MATRIX_CELLS,
    "trials of one model": limits.TRIALS,
    "variants of a grid": limits.VARIANTS,
    "folds": limits.FOLDS,
    "steps of a forecast": limits.HORIZON,
    "bytes of an experiment file": limits.YAML_BYTES,
    "levels of nesting in it": limits.YAML_DEPTH,
    "values in it, with aliases expanded": limits.YAML_NODES,
    "files that it extends, which may form no cycle": limits.EXTENDED_FILES,
    "bytes of an unpacked gzip file": limits.UNPACKED_BYTES,
    "bytes of an unpacked workbook": limits.WORKBOOK_BYTES,
}


def sections_in(annotation: Any, step: str = "") -> Iterator[tuple[str, type[BaseModel]]]:
    """The sections that a key may hold, each with the steps that lead into it."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield step, annotation
    further = {dict: ".NAME", list: ".N"}.get(typing.get_origin(annotation), "")
    for argument in typing.get_args(annotation):
        yield from sections_in(argument, step + further)


def default_of(key: str, field: FieldInfo, is_one_form: bool) -> str:
    if field.is_required():
        return "" if key in FILLED_IN else "one form" if is_one_form else "required"
    default = field.get_default(call_default_factory=True)
    if isinstance(default, BaseModel) or default in (None, "", (), [], {}):
        return ""
    if isinstance(default, list):
        default = [getattr(each, "estimator", each) for each in default]
    return "`" + json.dumps(to_jsonable_python(default)).replace('"', "") + "`"


def rows(
    fields: dict[str, FieldInfo], prefix: str = "", deeper: bool = True, is_one_form: bool = False
) -> Iterator[Row]:
    for name, field in fields.items():
        key = prefix + (field.alias or name)
        assert field.description, f"{key} has no description"
        yield key, default_of(key, field, is_one_form), field.description.replace("|", "/")
        sections = dict.fromkeys(sections_in(field.annotation)) if deeper else {}
        for step, section in sections:
            if section is not ReadOptions:
                yield from rows(section.model_fields, f"{key}{step}.", True, len(sections) > 1)


def table(title: str, found: Iterable[Row]) -> str:
    """A key that several forms of a section share stands once."""
    lines: dict[str, str] = {}
    for key, default, meaning in found:
        lines.setdefault(key, f"| `{key}` | {default} | {meaning} |")
    head = [f"## {title}\n", "| key | default | meaning |", "| --- | --- | --- |"]
    return "\n".join([*head, *lines.values(), ""])


def page() -> str:
    common = Experiment.model_fields
    parts = [HEAD, table("Every task", rows(common))]
    for task in TASKS:
        fields = schema_of(task).model_fields
        own = {name: field for name, field in fields.items() if name not in common}
        lines = [*rows({"models": fields["models"]}, deeper=False), *rows(own)]
        parts.append(table(f"`task: {task}`", lines))
    parts.append(table("`format`, wherever a file is named", rows(ReadOptions.model_fields)))
    parts.append(
        "## Limits\n\nInput beyond a limit is refused at once.\n\n| of | at most |\n| --- | ---: |"
    )
    return "\n".join([*parts, *(f"| {what} | {most:,} |" for what, most in LIMITS.items()), ""])


if __name__ == "__main__":
    Path(__file__).with_name("keys.md").write_text(page(), encoding="utf-8")
