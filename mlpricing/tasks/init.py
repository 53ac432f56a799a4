"""Write a starter experiment from the columns of a table."""

import datetime
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path

import yaml

from mlpricing.config.reading import ReadOptions
from mlpricing.data.database import connect
from mlpricing.data.guessing.roles import Roles, guess_roles
from mlpricing.data.guessing.sample import profile_columns
from mlpricing.data.reading.table import read_table
from mlpricing.errors import InputError
from mlpricing.scoring.headers import Column, Kind
from mlpricing.tasks.running.output import make_parent

_PLACEHOLDER = "FILL_IN"
_COMMENT_COLUMN = 42


def write_starter(
    data: str, out: Path, claims: str | None = None, options: ReadOptions | None = None
) -> list[str]:
    """Write the experiment `out` for the member table `data`. An existing file is refused.

    Returns what the user must see to before the experiment can run.
    """
    options = options or ReadOptions()
    refusal = InputError(f"{out} exists, and is never overwritten. Name another file with --out.")
    if os.path.lexists(out):
        raise refusal
    claim_columns = profile_columns(claims, options) if claims else []
    roles = guess_roles(profile_columns(data, options), claim_columns)
    lines = [
        "# Written by `mlpricing init`. Check every line that is marked `guess`.",
        f"name: {_scalar(_experiment_name(data))}",
        "data:",
        f"  path: {_scalar(_relative(data, out))}",
        *_format_lines(options, "  "),
        *_cover_lines(roles),
        *(_claims_file_lines(roles, claims, out, options) if claims else _outcome_lines(roles)),
        *_factor_lines(roles),
        _split_line(roles),
        _noted("tuning: {trials: 10}", "for each model; 25 or more for a final run"),
        _noted("models: [glm, cart, gbm]", "a flat premium is always added"),
    ]
    to_do = _reading_faults(data, _member_kinds(roles), options, "data")
    if claims:
        kinds: dict[str, Kind] = {"cost": "number", "date": "date"}
        wanted = {name: kinds[role] for role, name in roles.claims_file.items() if role in kinds}
        to_do += _reading_faults(claims, wanted, options, "data.claims_file")
    if any(_PLACEHOLDER in line for line in lines):
        to_do.append(f"Replace {_PLACEHOLDER} in {out}: the data do not tell what belongs there.")
    make_parent(out)
    try:
        with out.open("x", encoding="utf-8") as file:
            file.write("\n".join(lines) + "\n")
    except FileExistsError:
        raise refusal from None
    return to_do


def _experiment_name(data: str) -> str:
    return re.sub(r"\W+", "-", Path(data).name.partition(".")[0]).strip("-_")[:100] or "pricing"


def _relative(data: str, out: Path) -> str:
    """A path as the experiment names it: relative to the experiment, unless given in full."""
    path = Path(data).expanduser()
    if path.is_absolute():
        return path.as_posix()
    return Path(os.path.relpath(path, out.resolve().parent)).as_posix()


def _scalar(text: str) -> str:
    """Text as YAML, in quotes unless it is sure to come back as the same text."""
    if re.fullmatch(r"[^\W\d][\w./-]*|[./][\w./-]+", text) and yaml.safe_load(text) == text:
        return text
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _mapping(items: dict[str, str]) -> str:
    return "{" + ", ".join(f"{key}: {_scalar(value)}" for key, value in items.items()) + "}"


def _noted(line: str, note: str) -> str:
    return f"{line.ljust(_COMMENT_COLUMN - 2)}  # {note}"


def _format_lines(options: ReadOptions, indent: str) -> list[str]:
    given = options.model_dump(exclude_none=True)
    return [f"{indent}format: {json.dumps(given, ensure_ascii=False)}"] if given else []


def _cover_lines(roles: Roles) -> Iterator[str]:
    if roles.member:
        names = ", ".join(map(_scalar, roles.member))
        member = names if len(roles.member) == 1 else f"[{names}]"
        yield _noted(f"  member: {member}", "guess: keeps a member's rows in one fold")
    if roles.period:
        yield _noted(f"  period: {_scalar(roles.period)}", "guess")
    if roles.exposure is None and roles.other_unit:
        yield _noted(f"  exposure: {_PLACEHOLDER}", "a column of years of cover; see `Left out`")
    elif roles.exposure is None:
        yield _noted("  exposure: 1", "guess: a year for each row; or name a column of years")
    elif isinstance(roles.exposure, str):
        yield _noted(f"  exposure: {_scalar(roles.exposure)}", "guess: years of cover")
    elif "month" in roles.exposure:
        yield _noted(f"  exposure: {_mapping(roles.exposure)}", "guess: a month for each row")
    else:
        yield "  exposure:"
        for key, name in roles.exposure.items():
            yield _noted(f"    {key}: {_scalar(name)}", "guess")
        yield _noted("    inclusive: false", "guess: true if the end day is itself covered")
        if roles.open_ended:
            yield _noted(f"    until: {_PLACEHOLDER}", "the data's last day: some cover has no end")


def _outcome_lines(roles: Roles) -> Iterator[str]:
    if not roles.outcomes:
        yield _noted(f"  claims: {_PLACEHOLDER}", "the column with the number of claims")
        yield _noted(f"  cost: {_PLACEHOLDER}", "their cost; for a claims file, use init --claims")
    elif len(roles.outcomes) == 1:
        (outcome,) = roles.outcomes
        if outcome.claims:
            yield _noted(f"  claims: {_scalar(outcome.claims.name)}", "guess")
        else:
            yield _noted("  count: users", "guess: no column seems to count claims")
        yield _noted(f"  cost: {_scalar(outcome.cost.name)}", "guess")
    else:
        yield _noted("  benefits:", "guess: priced apart, then summed")
        for outcome in roles.outcomes:
            assert outcome.claims is not None
            columns = _mapping({"claims": outcome.claims.name, "cost": outcome.cost.name})
            yield f"    {_scalar(outcome.benefit)}: {columns}"


def _claims_file_lines(roles: Roles, claims: str, out: Path, options: ReadOptions) -> Iterator[str]:
    found = roles.claims_file
    if not roles.member:
        yield _noted(f"  member: {_PLACEHOLDER}", "the column that both files have")
    yield "  claims_file:"
    yield f"    path: {_scalar(_relative(claims, out))}"
    yield from _format_lines(options, "    ")
    yield _noted(f"    cost: {_scalar(found.get('cost', _PLACEHOLDER))}", "guess")
    if "date" in found:
        yield _noted(f"    date: {_scalar(found['date'])}", "guess: the day of care")
    for role, effect in (("id", "join lines into one claim"), ("benefit", "price each apart")):
        if role in found:
            yield _noted(f"    # {role}: {_scalar(found[role])}", f"guess: would {effect}")


def _factor_lines(roles: Roles) -> Iterator[str]:
    yield _noted("  factors:", "guess: keep what is known at a quote, and lawful")
    if roles.born:
        dated = roles.period or isinstance(roles.exposure, dict)
        day = "" if dated else f", at: {datetime.date.today().year}-01-01"
        note = "guess: completed years" + ("" if dated else "; set `at` to the start of cover")
        yield _noted(f"    age: {{born: {_scalar(roles.born)}{day}}}", note)
    for name, (kind, note) in roles.factors.items():
        yield _noted(f"    {_scalar(name)}: {kind}", note)
    if not roles.factors and not roles.born:
        yield f"    {_PLACEHOLDER}: categorical"
    if roles.left_out:
        yield "  # Left out:"
    for name, reason in roles.left_out.items():
        yield f"  #   {_scalar(name)}: {reason}"


def _split_line(roles: Roles) -> str:
    if roles.split is None:
        return _noted("split: {fraction: 0.2}", "of members, held out for the test")
    column, test = roles.split
    return _noted(f"split: {_mapping({'column': column, 'test': test})}", "guess")


def _member_kinds(roles: Roles) -> dict[str, Kind]:
    """The member table's columns that the experiment needs as more than text."""
    numbers = [name for name, (kind, _) in roles.factors.items() if kind == "numeric"]
    numbers += [c.name for outcome in roles.outcomes for c in (outcome.claims, outcome.cost) if c]
    dates = [roles.born] if roles.born else []
    if isinstance(roles.exposure, dict):
        dates += roles.exposure.values()
    elif roles.exposure:
        numbers.append(roles.exposure)
    kinds: dict[str, Kind] = dict.fromkeys(numbers, "number")
    kinds.update(dict.fromkeys(dates, "date"))
    if roles.period:
        kinds[roles.period] = "period"
    return kinds


def _reading_faults(
    source: str, kinds: dict[str, Kind], options: ReadOptions, key: str
) -> list[str]:
    """What `run` would refuse in the whole file; the guesses rest on a sample."""
    columns = {f"column_{n}": Column(name, kind) for n, (name, kind) in enumerate(kinds.items())}
    try:
        with connect() as connection:
            read_table(connection, source, columns, options, key=key)
    except InputError as error:
        return [str(error)]
    return []
