"""A table or a query of any database that SQLAlchemy reaches, streamed and never changed."""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from duckdb import DuckDBPyConnection
from pydantic import ValidationError

from mlpricing.config.base import Database
from mlpricing.data.reading.raw import TOP_ROWS, RawTable, Request
from mlpricing.data.reading.spooling import rows_a_batch, spool
from mlpricing.errors import InputError, RunError, redact

if TYPE_CHECKING:
    from sqlalchemy import URL, Connection

PASSWORD_VARIABLE = "MLPRICING_DATABASE_PASSWORD"
_HIDDEN = "***"
# Without a limit, a server that is down may keep a command waiting for minutes.
_SECONDS_TO_CONNECT = 15
# The addresses that this process has used, by the form in which they are saved. So a program can
# promote what it has just run, without giving the password again.
_used: dict[str, str] = {}


def as_database(keys: Mapping[str, Any]) -> Database:
    """Check the keys of a database that is named outside an experiment."""
    try:
        return Database.model_validate(keys)
    except ValidationError as error:
        raise InputError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None


def open_database(
    connection: DuckDBPyConnection, source: Database, request: Request, scratch: Path
) -> RawTable:
    """Copy the columns that `request` needs. Nothing is returned unless every row has come."""
    import sqlalchemy as sql

    with _connected(source) as remote:
        remote = remote.execution_options(stream_results=True)
        if source.table:
            schema, _, name = source.table.rpartition(".")
            table = sql.table(name, schema=schema or None)
            everything = sql.select(sql.literal_column("*")).select_from(table)
            result = remote.execute(everything.limit(TOP_ROWS))
        else:
            # As it is written, so that neither `:name` nor `%` is taken for a parameter.
            query = str(source.query).strip().removesuffix(";")
            result = remote.exec_driver_sql(query, execution_options={"no_parameters": True})
        if not result.returns_rows:
            raise InputError(f"{source.label} gives no rows: write a `select` statement.")
        headers = list(result.keys())
        top: Sequence[Any] = result.fetchmany(TOP_ROWS)
        kept = request.kept(headers, [[row[n] for row in top] for n in range(len(headers))])
        places = dict(zip(kept, kept, strict=True))
        if source.table and kept and len(top) == TOP_ROWS:
            # Only the columns in use need to travel.
            result.close()
            columns = [sql.column(sql.quoted_name(headers[n], quote=True)) for n in kept]
            result = remote.execute(sql.select(*columns).select_from(table))
            places = {position: place for place, position in enumerate(kept)}
            top = []
        elif source.table and request.extent != "headers":
            result.close()
            result = remote.execute(everything)
            top = []
        size = rows_a_batch(len(result.keys()))
        rest = [] if request.extent == "headers" else result.yield_per(size).partitions()
        batches = (_by_column(rows, places) for rows in itertools.chain([top], rest) if rows)
        return spool(connection, source.label, headers, batches, request, scratch)


def table_names(address: str) -> list[str]:
    """List the tables and views in the default schema of a database."""
    import sqlalchemy as sql

    with _connected(as_database({"database": address, "query": "its tables"})) as remote:
        inspector = sql.inspect(remote)
        return sorted([*inspector.get_table_names(), *inspector.get_view_names()])


def _by_column(rows: Sequence[Any], places: dict[int, int]) -> tuple[int, dict[int, Sequence[Any]]]:
    columns = list(zip(*rows, strict=True))
    return len(rows), {position: columns[place] for position, place in places.items()}


@contextmanager
def _connected(source: Database) -> Iterator["Connection"]:
    """Connect for reading alone, and put every failure in words that hold no password."""
    import sqlalchemy as sql

    url = _url(source)
    backend = url.get_backend_name()
    if backend == "sqlite" and "uri" not in url.query and not Path(url.database or "").is_file():
        raise InputError(f"{source.label}: the file does not exist.")
    if backend == "postgresql" and url.drivername != "postgresql+pg8000":
        url = url.set(query={"connect_timeout": str(_SECONDS_TO_CONNECT), **url.query})
    try:
        engine = sql.create_engine(url, poolclass=sql.NullPool)
    except (ImportError, sql.exc.SQLAlchemyError, ValueError) as error:
        package = "`mlpricing[postgres]`" if backend == "postgresql" else "its SQLAlchemy driver"
        raise InputError(
            f"{source.address} cannot be opened ({_reason(error, url)}). Install {package}."
        ) from None
    try:
        remote = engine.connect()
    except sql.exc.SQLAlchemyError as error:
        raise _refused(source, _reason(error, url)) from None
    try:
        # Closing it rolls back whatever a query may have done where there is no such setting.
        with remote:
            if backend == "sqlite":
                remote.exec_driver_sql("PRAGMA query_only = ON")
            elif backend == "postgresql":
                remote.exec_driver_sql("SET TRANSACTION READ ONLY")
            yield remote
    except sql.exc.SQLAlchemyError as error:
        if getattr(error, "connection_invalidated", False):
            raise RunError(
                f"The connection broke while {source.label} was read ({_reason(error, url)}). "
                "None of its rows was used. Try again."
            ) from None
        raise InputError(f"{source.label} cannot be read: {_reason(error, url)}") from None


def _url(source: Database) -> "URL":
    """Parse the address. One that was saved lacks its password, which is looked for again."""
    import sqlalchemy as sql

    if source.database != source.address:
        _used[source.address] = source.database
    try:
        url = sql.make_url(_used.get(source.database, source.database))
    except (sql.exc.ArgumentError, ValueError):
        url = None
    # The rest of a password with a bare @ would be taken for the host, and shown as such.
    if url is None or "@" in (url.host or ""):
        raise InputError(
            f"{source.address} is no address of a database. In a password, write @ as %40."
        )
    url = url.difference_update_query([key for key in url.query if url.query[key] == _HIDDEN])
    if url.username and url.password in (None, _HIDDEN):
        return url._replace(password=os.environ.get(PASSWORD_VARIABLE))
    return url


def _refused(source: Database, reason: str) -> Exception:
    """Tell an address that is wrong from a server that is down, which a pipeline may wait for."""
    message = f"The database {source.address} cannot be reached: {reason}"
    if any(word in reason.lower() for word in ("password", "denied", "login")):
        return InputError(
            f"{message}. A password is never saved: give it in {PASSWORD_VARIABLE}, or as the "
            "driver takes it, such as PGPASSWORD."
        )
    return InputError(message) if "does not exist" in reason else RunError(message)


def _reason(error: Exception, url: "URL") -> str:
    """Give the driver's first line, which does not repeat the query."""
    reason = str(getattr(error, "orig", None) or error).strip().partition("\n")[0].rstrip(".")
    return redact(reason.replace(url.password, _HIDDEN) if url.password else reason)[:300]
