"""A starter experiment as YAML, with each guess marked."""

import datetime
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import yaml

from mlpricing.config.reading import ReadOptions
from mlpricing.data.guessing.claims_file import ClaimsGuess
from mlpricing.data.guessing.roles import Roles
from mlpricing.data.guessing.sample import Profile
from mlpricing.data.periods import DAYS_A_YEAR

PLACEHOLDER = "FILL_IN"
_COMMENT_COLUMN = 42

# A path, a list of them, or one of these for each period.
Paths = str | Sequence[str] | Mapping[str, Any]


def starter_text(
    name: str, roles: Roles, path: Paths, claims: Sequence[Paths], options: ReadOptions
) -> str:
    lines = [
        "# Written by `mlpricing init`. Check every line that is marked `guess`.",
        f"name: {_flow(name)}",
        "data:",
        *_indented([*_path_lines(path, options), *_member_lines(roles), *_exposure_lines(roles)]),
        *_indented(_claims_lines(roles, claims, options) if claims else _outcome_lines(roles)),
        *_indented(_factor_lines(roles)),
        "split: {fraction: 0.2}\tof members, held out for the test"
        if roles.split is None
        else f"split: {_flow(dict(zip(('column', 'test'), roles.split, strict=True)))}\tguess",
        "tuning: {trials: 10}\tfor each model; 25 or more for a final run",
        "models: [glm, cart, gbm]\ta flat premium is always added",
    ]
    return "".join(f"{_with_note(*line.split(chr(9)))}\n" for line in lines)


def _with_note(line: str, note: str = "") -> str:
    """Until here a tab, which no quoted name holds, parts a line from its note."""
    return f"{line.ljust(_COMMENT_COLUMN - 2)}  # {note}" if note else line


def _indented(lines: Iterator[str] | list[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def _flow(value: Any) -> str:
    """YAML on one line. Text is in quotes unless it is sure to come back as the same text."""
    if isinstance(value, Profile):
        return _flow(value.name)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_flow(each)}" for key, each in value.items()) + "}"
    if not isinstance(value, str):
        return _flow(value[0]) if len(value) == 1 else f"[{', '.join(map(_flow, value))}]"
    if re.fullmatch(r"[^\W\d][\w./-]*|[./][\w./-]+", value) and yaml.safe_load(value) == value:
        return value
    return json.dumps(value, ensure_ascii=not value.isprintable())


def _path_lines(path: Paths, options: ReadOptions) -> Iterator[str]:
    if isinstance(path, Mapping):
        yield "path:\tguess: each file's period, from its name"
        yield from (f"  {period}: {_flow(files)}" for period, files in path.items())
    else:
        yield f"path: {_flow(path)}"
    if given := options.model_dump(exclude_none=True):
        yield f"format: {json.dumps(given, ensure_ascii=False)}"


def _member_lines(roles: Roles) -> Iterator[str]:
    if roles.member:
        yield f"member: {_flow(roles.member)}\tguess: keeps a member's rows in one fold"
    elif roles.claims_files:
        yield f"member: {PLACEHOLDER}\tthe column that both files have"
    if roles.period:
        yield f"period: {_flow(roles.period)}\tguess"
    if roles.needs_first_month:
        month = roles.claimed and roles.claimed[0].day == 1 and roles.claimed[0].month
        sure = month and month > 1
        yield f"year_starts: {month if sure else PLACEHOLDER}\t{'guess: ' * bool(sure)}" + (
            "the month in which a year begins, such as 4"
        )


def _exposure_lines(roles: Roles) -> Iterator[str]:
    cover = roles.cover
    if not cover.columns and roles.other_unit:
        yield f"exposure: {PLACEHOLDER}\ta column of years, or {{months: COLUMN}}; see `Left out`"
    elif not cover.columns and roles.months_a_row < 12:
        yield f"exposure: {roles.months_a_row / 12}\tguess: its whole period for each row, in years"
    elif not cover.columns:
        yield "exposure: 1\tguess: a year for each row; or name a column of years"
    elif "years" in cover.columns:
        yield f"exposure: {_flow(cover.columns['years'])}\tguess: years of cover"
    elif "start" not in cover.columns:
        meaning = "months of cover" if "months" in cover.columns else "a month for each row"
        yield f"exposure: {_flow(cover.columns)}\tguess: {meaning}"
    else:
        yield "exposure:"
        yield from (f"  {key}: {_flow(column)}\tguess" for key, column in cover.columns.items())
        yield f"  inclusive: {json.dumps(cover.inclusive)}\tguess: whether the end day is covered"
        if cover.repeated_yearly:
            yield "  cut: year\tguess: each row has only its own year's cover"
        if cover.since:
            yield f"  since: {cover.since}\tguess: the claims begin here"
        if cover.until:
            yield f"  until: {cover.until}\tguess: the claims end here"
        elif cover.open_ended and not cover.repeated_yearly:
            yield f"  until: {PLACEHOLDER}\tthe data's last day: some cover has no end"
    if roles.weight:
        yield f"# weight: {_flow(roles.weight)}\tguess: would count each row so many times"


def _outcome_lines(roles: Roles) -> Iterator[str]:
    if not roles.outcomes:
        yield f"cost: {PLACEHOLDER}\ta column or a list; for a claims file, use init --claims"
        yield "# claims: COLUMN\ttheir number; without it, users are counted"
    elif len(roles.outcomes) == 1:
        (outcome,) = roles.outcomes
        if outcome.claims:
            yield f"claims: {_flow(outcome.claims)}\tguess"
        else:
            yield "count: users\tguess: no column seems to count claims"
        yield f"cost: {_flow(outcome.cost)}\tguess" + ": added up" * (len(outcome.cost) > 1)
    else:
        yield "benefits:\tguess: priced apart, then summed"
        for each in roles.outcomes:
            yield f"  {_flow(each.benefit)}: {_flow({'claims': each.claims, 'cost': each.cost})}"


def _claims_lines(roles: Roles, paths: Sequence[Paths], options: ReadOptions) -> Iterator[str]:
    yield "claims_file:"
    for guess, path in zip(roles.claims_files, paths, strict=True):
        first, *rest = [*_path_lines(path, options), *_claims_file_lines(roles, guess)]
        lines = [first, *rest] if len(paths) == 1 else [f"- {first}", *_indented(rest)]
        yield from _indented(lines)


def _claims_file_lines(roles: Roles, guess: ClaimsGuess) -> Iterator[str]:
    if roles.member and [c.words for c in guess.member] != [c.words for c in roles.member]:
        yield f"member: {_flow(guess.member or PLACEHOLDER)}\tguess: the members' id"
    yield f"cost: {_flow(guess.cost or PLACEHOLDER)}\tguess"
    if guess.date:
        yield f"date: {_flow(guess.date)}\tguess: the day of care"
    if guess.date and guess.paid:
        yield f"paid: {_flow(guess.paid)}\tguess: recent months are completed from it"
    if guess.date and roles.claimed and not (roles.period or roles.cover.columns):
        years = (roles.claimed[1] - roles.claimed[0]).days / DAYS_A_YEAR
        if years > 1.15:
            yield f"# since: {roles.claimed[0]}\tclaims span {years:.1f} years: keep the exposure's"
    if guess.id:
        yield f"{'# ' * (not guess.id_is_sure)}id: {_flow(guess.id)}\tguess: joins a claim's lines"
    if guess.repeats == "totals":
        yield "totals: true\tguess: each line repeats its claim's total"
    elif guess.repeats:
        yield "keep_duplicates: true\tguess: numbered lines of equal amounts were each paid"
    if guess.benefit:
        yield f"# benefit: {_flow(guess.benefit)}\tguess: would price each apart"


def _factor_lines(roles: Roles) -> Iterator[str]:
    yield "factors:\tguess: keep what is known at a quote, and lawful"
    if roles.born and roles.is_dated:
        yield f"  age: {{born: {_flow(roles.born)}}}\tguess: completed years"
    elif roles.born:
        day = roles.claimed[0] if roles.claimed else f"{datetime.date.today().year}-01-01"
        note = "guess: set `at` to the start of cover"
        yield f"  age: {{born: {_flow(roles.born)}, at: {day}}}\t{note}"
    for name, (kind, note) in roles.factors.items():
        yield f"  {_flow(name)}: {kind}\t{note}"
    if not roles.factors and not roles.born:
        yield f"  {PLACEHOLDER}: categorical"
    if roles.member and roles.period and roles.period.distinct > 1:
        yield "# history: true\twould price on each member's earlier periods too"
    if roles.left_out:
        yield "# Left out:"
    for name, reason in roles.left_out.items():
        yield f"#   {_flow(name)}: {reason}"
