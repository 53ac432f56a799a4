"""A starter experiment as YAML, with each guess marked."""

import datetime
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import yaml

from mlpricing.config.base import Database
from mlpricing.config.reading import ReadOptions
from mlpricing.data.guessing.claims_file import ClaimsGuess, StatusGuess
from mlpricing.data.guessing.roles import Roles
from mlpricing.data.guessing.sample import Profile, ProfiledTable, share_unique
from mlpricing.data.guessing.tables import JoinGuess
from mlpricing.data.reading.databases import PASSWORD_VARIABLE
from mlpricing.scoring.values.headers import bare_name

PLACEHOLDER = "FILL_IN"
_COMMENT_COLUMN = 42

# A list of paths, one for each period, or a database.
Paths = Sequence[str] | Mapping[str, Any] | Database
# Gives the path of a table, by period if that is asked for and its files have periods.
PathOf = Callable[[ProfiledTable, bool], Paths]


def starter_text(
    name: str,
    roles: Roles,
    path_of: PathOf,
    options: ReadOptions,
    result: str = "",
    before_cover: float = 0.0,
) -> str:
    """Write the experiment. `result` says what its guesses give on the whole of the data.

    With `before_cover`, it allows that share of the cost to be set aside.
    """

    def source(table: ProfiledTable, by_period: bool) -> list[str]:
        return list(_path_lines(path_of(table, by_period), options))

    data = source(roles.book.members, True)
    if roles.book.joins:
        joins = [[*source(j.table, j.by_period), *_join_lines(roles, j)] for j in roles.book.joins]
        data += ["join:", *_indented(_listed(joins))]
    data += [*_member_lines(roles), *_exposure_lines(roles)]
    files = [
        [
            *source(file.table, bool(roles.period and not file.date)),
            *_claims_file_lines(roles, file),
        ]
        for file in roles.claims_files
    ]
    if files:
        data += ["claims_file:", *_indented(_listed(files) if files[1:] else files[0])]
    else:
        data += _outcome_lines(roles)
    if before_cover:
        allowed = math.ceil(100 * before_cover + 1) / 100
        data.append(f"max_set_aside: {allowed}\tguess: {before_cover:.1%} of the cost has no cover")
    split = "split: {fraction: 0.2}\tof members, held out for the test"
    if roles.split:
        split = f"split: {_flow({'column': roles.split[0], 'test': roles.split[1]})}\tguess"
    lines = [
        "# Written by `mlpricing init`. Check every line that is marked `guess`.",
        f"name: {_flow(name)}",
        "data:",
        *_indented([*data, *_factor_lines(roles)]),
        split,
        "tuning: {trials: 10}\tfor each model; 25 or more for a final run",
        "models: [glm, cart, gbm]\ta flat premium is always added",
    ]
    if result:
        lines.append(f"# {result}")
    return "".join(f"{_with_note(*line.split(chr(9), 1))}\n" for line in lines)


def _with_note(line: str, note: str = "") -> str:
    """Until here a tab, which no quoted name holds, parts a line from its note."""
    # A header may hold a line break, which would end the comment.
    note = "".join(letter if letter.isprintable() else " " for letter in note)
    return f"{line.ljust(_COMMENT_COLUMN - 2)}  # {note}" if note else line


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def _listed(entries: Iterable[Sequence[str]]) -> list[str]:
    return [line for first, *rest in entries for line in (f"- {first}", *_indented(rest))]


def _guess(key: str, value: Any, evidence: str) -> str:
    """Write a key with what speaks for it, and with the bad cells of its columns."""
    columns = value.values() if isinstance(value, Mapping) else value
    if not isinstance(columns, Iterable):
        columns = [columns]
    bad = sum(each.bad_cells for each in columns if isinstance(each, Profile))
    if bad:
        evidence += f"; bad cells: {bad:,}"
    return f"{key}: {_flow(value)}\tguess: {evidence}"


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
    if isinstance(path, Database):
        note = "" if path.address == path.database else f"the password: in {PASSWORD_VARIABLE}"
        keys = path.model_dump(exclude_none=True) | {"database": path.address}
        yield f"path: {_flow(keys)}\t{note}"
    elif isinstance(path, Mapping):
        yield "path:\tguess: each file's period, from its name"
        yield from (f"  {period}: {_flow(files)}" for period, files in path.items())
    else:
        yield f"path: {_flow(path)}"
    if given := options.model_dump(exclude_none=True):
        yield f"format: {json.dumps(given, ensure_ascii=False)}"


def _join_lines(roles: Roles, join: JoinGuess) -> Iterator[str]:
    names = {link.ours.name: link.theirs.name for link in join.links}
    period = roles.period or roles.cut_by
    if join.by_period and period and join.table.period:
        names[period.name] = join.table.period.name
    key: Any = list(names)
    if any(bare_name(ours) != bare_name(theirs) for ours, theirs in names.items()):
        key = {_flow(ours): theirs for ours, theirs in names.items()}
    yield _guess("key", key, f"{join.share:.1%} of the rows find a match")
    if join.share < 1:
        yield "optional: true\tguess: the other rows stay, with these columns empty"


def _member_lines(roles: Roles) -> Iterator[str]:
    if roles.member:
        yield _guess("member", roles.member, roles.member_evidence)
    elif roles.claims_files:
        yield f"member: {PLACEHOLDER}\tthe column that both files have"
    if roles.period:
        count = roles.period.distinct
        yield _guess("period", roles.period, "one period" if count == 1 else f"{count} periods")
    elif roles.cut_by:
        yield _guess("period", roles.cut_by, f"that of {roles.cut_by.table or 'a joined table'}")
    if roles.needs_first_month:
        first = roles.claimed and roles.claimed[0]
        if first and first.day == 1 and first.month > 1:
            yield f"year_starts: {first.month}\tguess: the claims begin in that month"
        else:
            yield f"year_starts: {PLACEHOLDER}\tthe month in which a year begins, such as 4"


def _exposure_lines(roles: Roles) -> Iterator[str]:
    cover = roles.cover
    cut = None
    if roles.cut_by:
        cut = "month" if roles.cut_by.is_dated else "year" if roles.cut_by.grain else "quarter"
    if cover.doubt:
        forms = "years, {months: COLUMN} or {start: COLUMN, end: COLUMN}"
        yield f"exposure: {PLACEHOLDER}\t{cover.doubt}. Give {forms}"
    elif not cover.columns and roles.months_a_row < 12:
        yield f"exposure: {roles.months_a_row / 12}\tguess: its whole period for each row, in years"
    elif not cover.columns:
        yield "exposure: 1\tguess: a year for each row, as no column measures cover"
    elif "years" in cover.columns:
        yield _guess("exposure", cover.columns["years"], cover.evidence["years"])
    elif "start" not in cover.columns:
        (evidence,) = cover.evidence.values()
        yield _guess("exposure", {**cover.columns, "cut": cut} if cut else cover.columns, evidence)
    else:
        yield "exposure:"
        yield from _indented(_date_lines(roles, cut))
    if roles.weight:
        yield f"# weight: {_flow(roles.weight)}\tguess: would count each row so many times"


def _date_lines(roles: Roles, cut: str | None) -> Iterator[str]:
    cover = roles.cover
    for key, column in cover.columns.items():
        yield _guess(key, column, cover.evidence[key])
    yield f"inclusive: {str(cover.inclusive).lower()}\tguess: {cover.evidence['inclusive']}"
    if cover.repeated_yearly:
        yield "cut: year\tguess: each row has only its own year's cover"
    elif cut:
        yield f"cut: {cut}\tguess: a joined table has a row for each"
    if cover.since:
        yield f"since: {cover.since}\tguess: {cover.evidence['since']}"
    if cover.until:
        yield f"until: {cover.until}\tguess: {cover.evidence['until']}"
    elif cover.open_ended and not cover.repeated_yearly:
        yield f"until: {PLACEHOLDER}\tthe data's last day: some cover has no end"


def _outcome_lines(roles: Roles) -> Iterator[str]:
    if not roles.outcomes:
        yield f"cost: {PLACEHOLDER}\ta column or a list; for a claims file, use init --claims"
        yield "# claims: COLUMN\ttheir number; without it, users are counted"
    elif len(roles.outcomes) == 1:
        (outcome,) = roles.outcomes
        if outcome.claims:
            counted = sum(column.amounts for column in outcome.claims) > 0
            spent = sum(column.amounts for column in outcome.cost) > 0
            agree = np.mean(counted == spent)
            yield _guess("claims", outcome.claims, f"{agree:.0%} of the rows have both or neither")
        else:
            yield "count: users\tguess: no column seems to count claims"
        yield _guess("cost", outcome.cost, roles.cost_evidence)
    else:
        yield "benefits:\tguess: pairs of a count and an amount, priced apart and then summed"
        for each in roles.outcomes:
            yield f"  {_flow(each.benefit)}: {_flow({'claims': each.claims, 'cost': each.cost})}"


def _claims_file_lines(roles: Roles, guess: ClaimsGuess) -> Iterator[str]:
    own = [link.ours for link in guess.member]
    if not own:
        yield f"member: {PLACEHOLDER}\tno column's values are among the members' ids"
    else:
        # Where both tables have the same names, the key is not needed, but its evidence is.
        same = [column.words for column in own] == [column.words for column in roles.member]
        line = _guess("member", own, f"{guess.member[0].share:.1%} of the lines find their member")
        yield f"# {line}" if same else line
    period = guess.table.period
    if period and roles.period and not (guess.date or guess.table.files):
        yield _guess("period", period, f"{period.distinct} periods")
    if guess.cost:
        yield _guess("cost", guess.cost, guess.cost_evidence)
    else:
        yield f"cost: {PLACEHOLDER}\t{guess.cost_evidence}"
    if guess.date:
        days = guess.date.days
        yield _guess("date", guess.date, f"care from {days.min().date()} to {days.max().date()}")
    if guess.date and guess.paid:
        delay = (guess.paid.days - guess.date.days).median().days
        yield _guess(
            "paid", guess.paid, f"half are paid within {delay} days; the rest is completed"
        )
    yield from _status_lines(guess.statuses)
    if guess.id:
        lines = 1 / share_unique([*own, *guess.id])
        line = _guess("id", guess.id, f"{lines:.2f} lines a claim")
        yield line if guess.id_is_sure else f"# {line}"
    if guess.repeats == "totals":
        yield "totals: true\tguess: each line repeats its claim's total"
    elif guess.repeats:
        yield "keep_duplicates: true\tguess: numbered lines of equal amounts were each paid"
    if guess.benefit:
        yield f"# benefit: {_flow(guess.benefit)}\tguess: would price each apart"


def _status_lines(statuses: Sequence[StatusGuess]) -> Iterator[str]:
    """Write `where` for the columns by which some cost does not count, and show them all."""
    choosing = [
        status
        for status in statuses
        if any(cost and not status.verdicts[name] for name, cost in status.costs.items())
    ]
    if choosing:
        yield "where:"
    for status in statuses:
        whole = sum(map(abs, status.costs.values()))
        costs = ", ".join(
            f"{name or 'empty'} {cost:,.2f} ({cost / whole:.1%})"
            for name, cost in status.costs.items()
        )
        column = _flow(status.column)
        kept = [_flow(name) if name else "null" for name in status.costs if status.verdicts[name]]
        if status not in choosing:
            yield f"# {column}\tall its lines count: {costs}"
        elif None in status.verdicts.values():
            yield f"  {column}: [{PLACEHOLDER}]\tthose that were paid, of: {costs}"
        else:
            yield f"  {column}: [{', '.join(kept)}]\tguess: {costs}"


def _factor_lines(roles: Roles) -> Iterator[str]:
    yield "factors:\tguess: keep what is known at a quote, and lawful"
    if roles.born and roles.is_dated:
        yield "  " + _guess("age", {"born": roles.born}, "completed years")
    elif roles.born:
        day = roles.claimed[0] if roles.claimed else f"{datetime.date.today().year}-01-01"
        note = "guess: set `at` to the start of cover"
        yield f"  age: {{born: {_flow(roles.born)}, at: {day}}}\t{note}"
    # No member's own value is shown.
    for column, kind in roles.factors.items():
        note = f"{column.distinct:,} {'values' if kind == 'numeric' else 'levels'}"
        if kind == "numeric" and column.bad_cells:
            note += f"; bad cells: {column.bad_cells:,}"
        yield f"  {_flow(column)}: {kind}\t{note}"
    if not roles.factors and not roles.born:
        yield f"  {PLACEHOLDER}: categorical"
    if roles.segments:
        names = ", ".join(map(_flow, roles.segments))
        yield f"segments: [{names}]\tguess: reported by, and never priced on"
    if roles.member and roles.period and roles.period.distinct > 1:
        yield "# history: true\twould price on each member's earlier periods too"
    left_out = roles.book.unused | roles.left_out
    if left_out:
        yield "# Left out:"
    for name, reason in left_out.items():
        yield f"#   {_flow(name)}: {reason}"
