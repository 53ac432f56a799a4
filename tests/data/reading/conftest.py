import pytest

from mlpricing.config.reading import ReadOptions
from mlpricing.data.database import connect
from mlpricing.data.reading.table import read_table
from mlpricing.scoring.values.headers import Column


@pytest.fixture(scope="module")
def connection():
    with connect(threads=1) as connection:
        yield connection


@pytest.fixture
def write(tmp_path):
    def write(content, name="members.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(connection):
    """Read `kinds`, a mapping of name to kind, and return the rows as tuples in order."""

    def read(source, kinds, *, numbered=False, **options):
        columns = {f"a{n}": Column(name, kind) for n, (name, kind) in enumerate(kinds.items())}
        table = read_table(connection, source, columns, ReadOptions(**options))
        select = ", ".join([*columns, *["source_row"] * numbered])
        query = f"SELECT {select} FROM {table.name} ORDER BY source_file, source_row"
        rows = connection.execute(query).fetchall()
        assert len(rows) == table.rows
        return rows

    return read


@pytest.fixture
def read_values(read, write):
    """Read one column of a text file, beside one that is not wanted."""

    def read_values(values, kind, separator=";", **options):
        lines = [f'{n}{separator}"{value}"' for n, value in enumerate(values)]
        path = write("\n".join([f"n{separator}x", *lines]))
        return [value for (value,) in read(path, {"x": kind}, **options)]

    return read_values
