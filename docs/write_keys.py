"""Write keys.md from the schema of experiment files. `make docs` runs this."""

import json
import typing
from collections.abc import Iterator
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
`extends` and `--set` are in [experiments.md](experiments.md).
"""
LIMITS = {
    "levels of one factor, after rare ones are pooled": limits.LEVELS,
    "factors": limits.FACTORS,
    "cells of the pricing matrix": limits.MATRIX_CELLS,
    "trials of one model": limits.TRIALS,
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


def default_of(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True)
    if isinstance(default, BaseModel) or default in (None, "", (), [], {}):
        return ""
    if isinstance(default, list):
        default = [getattr(each, "estimator", each) for each in default]
    return "`" + json.dumps(to_jsonable_python(default)).replace('"', "") + "`"


def rows(fields: dict[str, FieldInfo], prefix: str = "", deeper: bool = True) -> Iterator[str]:
    for name, field in fields.items():
        key = prefix + (field.alias or name)
        assert field.description, f"{key} has no description"
        yield f"| `{key}` | {default_of(field)} | {field.description.replace('|', '/')} |"
        for step, section in dict.fromkeys(sections_in(field.annotation)) if deeper else ():
            if section is not ReadOptions:
                yield from rows(section.model_fields, f"{key}{step}.")


def table(title: str, lines: Iterator[str]) -> str:
    return "\n".join(
        [f"## {title}\n", "| key | default | meaning |", "| --- | --- | --- |", *lines, ""]
    )


def page() -> str:
    common = Experiment.model_fields
    parts = [HEAD, table("Every task", rows(common))]
    for task in TASKS:
        fields = schema_of(task).model_fields
        own = {name: field for name, field in fields.items() if name not in common}
        lines = [*rows({"models": fields["models"]}, deeper=False), *rows(own)]
        parts.append(table(f"`task: {task}`", iter(lines)))
    parts.append(table("`format`, wherever a file is named", rows(ReadOptions.model_fields)))
    parts.append(
        "## Limits\n\nInput beyond a limit is refused at once.\n\n| of | at most |\n| --- | ---: |"
    )
    return "\n".join([*parts, *(f"| {what} | {most:,} |" for what, most in LIMITS.items()), ""])


if __name__ == "__main__":
    Path(__file__).with_name("keys.md").write_text(page(), encoding="utf-8")
