"""Write a starter experiment from the columns of a plan's tables."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

from mlpricing.config.base import Database
from mlpricing.config.loading import load_experiment
from mlpricing.config.reading import ReadOptions, read_options
from mlpricing.data.accounting.portfolio import load_portfolio
from mlpricing.data.accounting.reconciliation import Summary, refusal
from mlpricing.data.database import connect
from mlpricing.data.guessing.roles import Roles, guess_roles
from mlpricing.data.guessing.sample import Profile, ProfiledTable, TableSource, profile_table
from mlpricing.data.guessing.starter import PLACEHOLDER, Paths, starter_text
from mlpricing.data.guessing.tables import arrange
from mlpricing.data.periods import periods_in_names
from mlpricing.data.reading.databases import as_database, table_names
from mlpricing.data.reading.opening import list_files
from mlpricing.data.reading.table import column_names, read_table
from mlpricing.errors import InputError
from mlpricing.progress import warn
from mlpricing.report.output import make_parent
from mlpricing.scoring.values.headers import Column, Kind, bare_name

TableName: TypeAlias = str | os.PathLike[str] | Mapping[str, str]
TableNames: TypeAlias = TableName | Sequence[TableName]

# Files of one table may differ in a column or two, and have this share of them in common.
_ONE_TABLE = 0.7


def init(
    data: TableNames,
    out: str | os.PathLike[str] = "experiment.yaml",
    *,
    claims: TableNames | None = None,
    format: Mapping[str, Any] | ReadOptions | None = None,
    database: str | None = None,
) -> Path:
    """Write a starter experiment from a plan's tables.

    Each column's role is guessed from its name and tested on its values, and each guess is marked
    in the file with its evidence. Outcomes, weights, ids, names and what is known only afterwards
    are not made factors. Where the data do not tell, the file says ``FILL_IN``.

    Parameters
    ----------
    data : path, glob or list of them
        The tables, in any format that an experiment takes: people, cover and claims, in any order.
        Files with the same columns are one table. If their names differ by a period, as
        ``members_2023.csv`` and ``members_2024.csv`` do, each gets that period.
    out : path, default "experiment.yaml"
        The file to write. It must not exist yet.
    claims : path, glob or list of them, optional
        Claim lines to join to the members. Each entry of a list is a table of its own, with its
        own columns. Without it, they are looked for in `data`.
    format : mapping, optional
        What the files leave ambiguous, such as ``{"date_order": "dmy"}``.
    database : str, optional
        A SQLAlchemy address. `data` and `claims` then name its tables, and an empty list stands
        for all of them. The password is not written.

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
    for task in write_starter(data, Path(out), claims, read_options(format), database):
        warn(task)
    return Path(out)


def write_starter(
    data: TableNames,
    out: Path,
    claims: TableNames | None = None,
    options: ReadOptions | None = None,
    database: str | None = None,
) -> list[str]:
    """Do as `init` does, but return what the user must see to before a run."""
    options = options or ReadOptions()
    exists = InputError(f"{out} exists, and is never overwritten. Name another file with --out.")
    if os.path.lexists(out):
        raise exists
    named = _listed(claims, database)
    given = _listed(data, database)
    if database and not given:
        every = table_names(database)
        given = [table for table in _listed(every, database) if table not in named]
    if not given:
        raise InputError("init needs a table: name the members' file, or a --database with tables.")
    tables = [profile_table(source, options) for source in _by_table(given, options)]
    lines = [
        profile_table(each if isinstance(each, Database) else [each], options) for each in named
    ]
    roles = guess_roles(arrange(tables, lines))
    name = _experiment_name(roles.book.members.name)

    to_do = [f"{table} is not used: {reason}." for table, reason in roles.book.unused.items()]
    if roles.member_doubt:
        to_do.append(roles.member_doubt)
    draft = starter_text(name, roles, partial(_paths, None), options)
    result = ""
    before_cover = 0.0
    if PLACEHOLDER in draft or any(column.bad_cells for column in _kinds(roles)):
        to_do += _reading_faults(roles, options)
    else:
        result, before_cover, doubts = _tried(draft, roles)
        to_do += doubts
    if PLACEHOLDER in draft:
        to_do.append(f"Replace {PLACEHOLDER} in {out}: the data do not tell what belongs there.")
    text = starter_text(name, roles, partial(_paths, out), options, result, before_cover)
    make_parent(out)
    try:
        with out.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise exists from None
    return to_do


def _listed(names: Any, database: str | None) -> list[str | Database]:
    if hasattr(names, "columns"):
        raise InputError("init writes an experiment that names files: save the DataFrame as one.")
    listed = [names] if isinstance(names, str | os.PathLike | Mapping) else names or []
    if database:
        listed = [{"database": database, "table": name} for name in listed]
    return [as_database(each) if isinstance(each, Mapping) else os.fspath(each) for each in listed]


def _by_table(given: Sequence[str | Database], options: ReadOptions) -> list[TableSource]:
    """Group the files by their columns. A pattern whose files are one table's stays a pattern."""
    paths = [each for each in given if isinstance(each, str)]
    tables: list[TableSource] = [each for each in given if isinstance(each, Database)]
    if not paths:
        return tables
    files = list_files(paths, "--format")
    names = [str(file) for file in files]
    alike = len({re.sub(r"\d+", "", name) for name in names}) == 1
    if len(names) == 1 or (alike and periods_in_names(names)):
        return [paths, *tables]
    groups: list[tuple[set[str], list[str]]] = []

    def group_of(path: str) -> list[str]:
        own = set(map(bare_name, column_names(path, options, key="--format")))
        for headers, group in groups:
            if len(own & headers) >= _ONE_TABLE * len(own | headers):
                return group
        groups.append((own, []))
        return groups[-1][1]

    for path in paths:
        parts = [path]
        if not Path(path).exists():
            parts = [str(file) for file in list_files(path, "--format")]
        homes = [group_of(part) for part in parts]
        if all(home is homes[0] for home in homes):
            homes[0].append(path)
            continue
        for home, part in zip(homes, parts, strict=True):
            home.append(part if Path(path).is_absolute() else os.path.relpath(part))
    return [*(group for _, group in groups), *tables]


def _experiment_name(table: str) -> str:
    return re.sub(r"\W+", "-", table.partition(".")[0]).strip("-_")[:100] or "pricing"


def _paths(out: Path | None, table: ProfiledTable, by_period: bool) -> Paths:
    """Name a table's files relative to `out`, unless there is none or they were given in full."""
    if isinstance(table.source, Database):
        return table.source

    def named(path: Path, in_full: bool) -> str:
        if out is None or in_full:
            return path.absolute().as_posix()
        return Path(os.path.relpath(path, out.resolve().parent)).as_posix()

    paths = [Path(each).expanduser() for each in table.source]
    if not (by_period and table.files):
        return [named(path, path.is_absolute()) for path in paths]
    in_full = paths[0].is_absolute()
    return {period: [named(file, in_full) for file in own] for period, own in table.files.items()}


def _tried(draft: str, roles: Roles) -> tuple[str, float, list[str]]:
    """Read all the data by the guesses, which rest on samples.

    Give what they come to, the share of the cost to allow outside cover, and whatever is in doubt.
    """
    with TemporaryDirectory(prefix="mlpricing-") as folder, connect() as connection:
        Path(folder, "draft.yaml").write_text(draft, encoding="utf-8")
        try:
            data = load_experiment(Path(folder, "draft.yaml")).data
            summary = load_portfolio(connection, data, carried=data.segment_columns).summary
        except InputError as error:
            return "", 0.0, [str(error).removeprefix(f"{Path(folder, 'draft.yaml')}: ")]
    used = summary.used.as_dict()
    result = (
        f"These guesses give {used['exposure']:,.2f} years and a cost of {used['cost']:,.2f}, "
        f"with {summary.share_set_aside:.2%} of the cost set aside."
    )
    doubts = summary.warnings()
    objection = refusal(summary, data)
    if objection and _is_care_before_cover(summary, roles, data.max_set_aside):
        doubts.append(
            f"{summary.share_set_aside:.1%} of the cost is set aside, mostly care from before the "
            "member's first cover. See that the cover is whole, since `max_set_aside` allows it."
        )
        return result, summary.share_set_aside, doubts
    return result, 0.0, [*doubts, objection] if objection else doubts


def _is_care_before_cover(summary: Summary, roles: Roles, allowed: float) -> bool:
    """Tell whether the cost set aside is within `allowed`, but for care before members joined."""
    lost = sum(summary.lost.values())
    if not (lost and summary.used.cost):
        return False
    outside = summary.share_set_aside * summary.lost.get("claim_outside_cover", 0) / lost
    return bool(summary.share_set_aside - min(outside, roles.before_cover) <= allowed)


def _kinds(roles: Roles) -> dict[Profile, Kind]:
    """List the columns that the experiment needs as more than text."""
    numbers = [column for column, kind in roles.factors.items() if kind == "numeric"]
    numbers += [c for outcome in roles.outcomes for c in (*outcome.claims, *outcome.cost)]
    numbers += [column for file in roles.claims_files for column in file.cost]
    days = [roles.born, *(day for file in roles.claims_files for day in (file.date, file.paid))]
    kinds: dict[Profile, Kind] = dict.fromkeys(numbers, "number")
    kinds |= dict.fromkeys(filter(None, days), "date")
    for column in roles.cover.columns.values():
        kinds[column] = "date" if roles.cover.has_days else "number"
    if roles.period and not roles.book.members.files:
        kinds[roles.period] = "period"
    return kinds


def _reading_faults(roles: Roles, options: ReadOptions) -> Iterator[str]:
    """Say what `run` would refuse in each table, and in each column that has bad cells."""
    book = roles.book
    tables = {book.members: "data"}
    tables |= {join.table: f"data.join.{place}" for place, join in enumerate(book.joins)}
    tables |= dict.fromkeys(book.claims, "data.claims_file")
    for table, key in tables.items():
        own = {each: kind for each, kind in _kinds(roles).items() if each.table == table.name}
        sound = [column for column in own if not column.bad_cells]
        # Reading stops at the first fault, and the sound columns settle how dates are written.
        faults = []
        for group in [[column, *sound] for column in own if column.bad_cells] or [sound]:
            columns = {f"column_{n}": Column(c.name, own[c]) for n, c in enumerate(group)}
            try:
                with connect() as connection:
                    read_table(connection, table.source, columns, options, key=key)
            except InputError as error:
                faults.append(str(error))
        yield from dict.fromkeys(faults)
