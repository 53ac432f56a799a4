"""What jobs share, as a file that local processes map into memory, so that they hold one copy."""

import contextlib
import itertools
import mmap
import pickle
import shutil
import tempfile
from functools import lru_cache
from pathlib import Path
from typing import Any

import cloudpickle

# Vector instructions may sum in another order over an array that starts elsewhere.
_ALIGNMENT = 64
_LENGTH_BYTES = 8


def packed(content: Any) -> bytes:
    """Unlike `pickle`'s, these bytes also carry a class that was defined in a notebook."""
    return bytes(cloudpickle.dumps(content))


class Parcels:
    """A private folder with the latest parcel."""

    def __init__(self) -> None:
        self._folder: Path | None = None
        self._latest: tuple[Any, Path] | None = None
        self._numbers = itertools.count()

    def put(self, shared: Any) -> Path:
        """The file of `shared`, which is written only if the last one was of another object."""
        if self._latest and self._latest[0] is shared:
            return self._latest[1]
        buffers: list[pickle.PickleBuffer] = []
        outline = cloudpickle.dumps(shared, protocol=5, buffer_callback=buffers.append)
        self._folder = self._folder or Path(tempfile.mkdtemp(prefix="mlpricing-"))
        path, spans = self._folder / str(next(self._numbers)), []
        with path.open("wb") as file:
            for buffer in buffers:
                file.write(bytes(-file.tell() % _ALIGNMENT))
                spans.append((file.tell(), file.write(buffer.raw())))
            length = file.write(pickle.dumps((outline, spans)))
            file.write(length.to_bytes(_LENGTH_BYTES, "little"))
        if self._latest:
            # Windows keeps a file while it is mapped.
            with contextlib.suppress(PermissionError):
                self._latest[1].unlink()
        self._latest = shared, path
        return path

    def close(self) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
        self._folder = self._latest = None


@lru_cache(maxsize=1)
def opened(path: Path) -> Any:
    """The object in a parcel. Writing to one of its arrays changes it in this process alone."""
    with path.open("rb") as file:
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    length = int.from_bytes(content[-_LENGTH_BYTES:], "little")
    outline, spans = pickle.loads(content[-_LENGTH_BYTES - length : -_LENGTH_BYTES])
    return pickle.loads(outline, buffers=[content[at : at + size] for at, size in spans])
