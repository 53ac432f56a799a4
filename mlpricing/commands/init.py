"""Write a starter experiment from the columns of a table."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from mlpricing.config.reading import ReadOptions, read_options
from mlpricing.data.database import connect
from mlpricing.data.guessing.roles import Roles, guess_roles
from mlpricing.data.guessing.sample import profile_table
from mlpricing.data.guessing.starter import PLACEHOLDER, Paths, starter_text
from mlpricing.data.reading.table import read_table
from mlpricing.errors import InputError
from mlpricing.progress import warn
from mlpricing.report.output import make_parent
from mlpricing.scoring.values.headers import Column, Kind

FileNames: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def init(
    data: FileNames,
    out: str | os.PathLike[str] = "experiment.yaml",
    *,
    claims: FileNames | None = None,
    format: Mapping[str, Any] | ReadOptions | None = None,
) -> Path:
    """Write a starter experiment from the columns of a member table.

    Each column's role is guessed from its name and from a sample of its values, and each guess is
    marked in the file. Outcomes, weights, ids and what is known only afterwards are not made
    factors. Where the data do not tell, the file says ``FILL_IN``.

    Parameters
    ----------
    data : path, glob or list of them
        The member table, as CSV, Parquet or Excel. Files whose names differ by a period, as
        ``members_2023.csv`` and ``members_2024.csv`` do, each get that period.
    out : path, default "experiment.yaml"
        The file to write. It must not exist yet.
    claims : path, glob or list of them, optional
        Claim lines to join to the members. Each entry of a list is a table of its own, with its
        own columns.
    format : mapping, optional
        What the files leave ambiguous, such as ``{"date_order": "dmy"}``.

    Returns
    -------
    pathlib.Path
        `out`, which `check` and `run` take as it is.

    Raises
    ------
    InputError
        If a file cannot be read, or `out` exists.

    Warns
    -----
    PricingWarning
        For each thing to see to before the experiment can run.

    Examples
    --------
    >>> import mlpricing
    >>> from pathlib import Path
    >>> rows = ["member_id,sex,member_months,paid", "1,F,12,310.5", "2,M,6,0", "3,F,12,88.2"]
    >>> _ = Path("members.csv").write_text("\\n".join(rows))
    >>> for line in mlpricing.init("members.csv").read_text().splitlines()[3:8]:
    ...     print(line.partition("#")[0].strip())
    path: members.csv
    member: member_id
    exposure: {months: member_months}
    count: users
    cost: paid
    """
    for task in write_starter(data, Path(out), claims, read_options(format)):
        warn(task)
    return Path(out)


def write_starter(
    data: FileNames, out: Path, claims: FileNames | None = None, options: ReadOptions | None = None
) -> list[str]:
    """As `init`, but return what the user must see to before the experiment can run."""
    options = options or ReadOptions()
    refusal = InputError(f"{out} exists, and is never overwritten. Name another file with --out.")
    if os.path.lexists(out):
        raise refusal
    sources, claim_sources = _listed(data), _listed(claims)
    members = profile_table(sources, options)
    lines = [profile_table([source], options) for source in claim_sources]
    roles = guess_roles(members, lines)
    claim_paths = [
        _paths([source], table.files if roles.period and not guess.date else {}, out)
        for source, table, guess in zip(claim_sources, lines, roles.claims_files, strict=True)
    ]
    path = _paths(sources, members.files, out)
    text = starter_text(_experiment_name(sources[0]), roles, path, claim_paths, options)

    to_do = _reading_faults(sources, _member_kinds(roles, bool(members.files)), options, "data")
    for source, guess in zip(claim_sources, roles.claims_files, strict=True):
        kinds: dict[str, Kind] = {each.name: "date" for each in (guess.date, guess.paid) if each}
        kinds |= {guess.cost.name: "number"} if guess.cost else {}
        to_do += _reading_faults([source], kinds, options, "data.claims_file")
    if PLACEHOLDER in text:
        to_do.append(f"Replace {PLACEHOLDER} in {out}: the data do not tell what belongs there.")
    make_parent(out)
    try:
        with out.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise refusal from None
    return to_do


def _listed(names: FileNames | None) -> list[str]:
    if hasattr(names, "columns"):
        raise InputError("init writes an experiment that names files: save the DataFrame as one.")
    listed = [names] if isinstance(names, str | os.PathLike) else names or []
    return [os.fspath(name) for name in listed]


def _experiment_name(data: str) -> str:
    return re.sub(r"\W+", "-", Path(data).name.partition(".")[0]).strip("-_")[:100] or "pricing"


def _paths(given: Sequence[str], by_period: Mapping[str, Sequence[Path]], out: Path) -> Paths:
    """Paths as the experiment names them: relative to it, unless they were given in full."""

    def named(path: Path, in_full: bool) -> str:
        return Path(path if in_full else os.path.relpath(path, out.resolve().parent)).as_posix()

    paths = [Path(each).expanduser() for each in given]
    if not by_period:
        return [named(path, path.is_absolute()) for path in paths]
    in_full = paths[0].is_absolute()
    return {period: [named(file, in_full) for file in files] for period, files in by_period.items()}


def _member_kinds(roles: Roles, by_file: bool) -> dict[str, Kind]:
    """The member table's columns that the experiment needs as more than text."""
    numbers = [name for name, (kind, _) in roles.factors.items() if kind == "numeric"]
    numbers += [c.name for outcome in roles.outcomes for c in (*outcome.claims, *outcome.cost)]
    kinds: dict[str, Kind] = dict.fromkeys(numbers, "number")
    for column in roles.cover.columns.values():
        kinds[column.name] = "date" if roles.cover.has_days else "number"
    if roles.born:
        kinds[roles.born.name] = "date"
    if roles.period and not by_file:
        kinds[roles.period.name] = "period"
    return kinds


def _reading_faults(
    source: Sequence[str], kinds: dict[str, Kind], options: ReadOptions, key: str
) -> list[str]:
    """What `run` would refuse in the whole file; the guesses rest on a sample."""
    columns = {f"column_{n}": Column(name, kind) for n, (name, kind) in enumerate(kinds.items())}
    try:
        with connect() as connection:
            read_table(connection, source, columns, options, key=key)
    except InputError as error:
        return [str(error)]
    return []
