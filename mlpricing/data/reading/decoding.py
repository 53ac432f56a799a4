"""From a file's bytes to UTF-8 text: gzip, byte-order marks and code pages."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from mlpricing import limits
from mlpricing.data.reading.raw import Request, fresh_name
from mlpricing.errors import InputError
from mlpricing.scoring.values.wanted import shorten

_CHUNK = 1 << 20
# Tables pack to between a half and a hundredth; gzip's own bound is about a thousandth.
_LARGEST_RATIO = 500
_RATIO_APPLIES_FROM = 1 << 28

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Almost any bytes decode as Windows-1252, so it is only assumed where they look like its text.
_NOT_WESTERN = re.compile(
    rb"[\x81\x83\x86-\x88\x8d\x8f\x90\x9d]"  # unassigned or never typed
    rb"|[\x81-\x9f\xa1-\xff]{4}"  # a word in another script
    rb"|[A-Za-z][\xb3\xb9\xbf\xa5\x9f][a-z]"  # Central European letters, read as symbols
    rb"|[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}"  # UTF-8 among the stray bytes
)


def unpack(path: Path, label: str, scratch: Path) -> Path:
    """Unpack a gzip file once: DuckDB can then read it on all cores."""
    target = scratch / fresh_name("unpacked")
    size = 0
    with path.open("rb") as packed, gzip.open(packed) as file, target.open("wb") as out:
        while True:
            try:
                chunk = file.read(_CHUNK)
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise InputError(
                    f"{label} is damaged or cut short ({error}). Copy or export it again."
                ) from None
            if not chunk:
                return target
            size += len(chunk)
            if size > limits.UNPACKED_BYTES:
                raise InputError(
                    f"{label} unpacks to more than the limit of {limits.UNPACKED_BYTES:,} bytes. "
                    "Unpack it yourself, or give it as Parquet."
                )
            if size > max(_RATIO_APPLIES_FROM, _LARGEST_RATIO * packed.tell()):
                raise InputError(
                    f"{label} unpacks to more than {_LARGEST_RATIO} times its size, which is "
                    "the limit. If it is a real table, unpack it yourself."
                )
            out.write(chunk)


def as_utf8(path: Path, label: str, request: Request, scratch: Path) -> tuple[Path, int]:
    """The file itself if it is UTF-8, or else a copy that is; and its number of line feeds."""
    encoding = _marked_encoding(path) or request.options.encoding
    if encoding in (None, "utf-8", "utf-8-sig"):
        try:
            return path, _count_utf8_lines(path)
        except UnicodeDecodeError:
            if encoding is None:
                _require_western(path, label, request)
    encoding = encoding or "cp1252"
    target = scratch / fresh_name("decoded")
    decoder = codecs.getincrementaldecoder(encoding)()
    lines = 0
    with target.open("wb") as out:
        try:
            for chunk in _chunks(path):
                text = decoder.decode(chunk)
                lines += text.count("\n")
                out.write(text.encode())
            decoder.decode(b"", final=True)
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                lines += error.object[: error.start].count(b"\n")
            raise InputError(
                f"{label}, row {lines + 1}: the text is not valid {encoding}. Save the file as "
                f"UTF-8, or name its encoding with {request.setting('encoding', 'NAME')}."
            ) from None
    return target, lines


def _chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            yield chunk


def _marked_encoding(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(64)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII letter.
    even = start[0::2]
    odd = start[1::2]
    if odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0):
        return "utf-16-be"
    return None


def _count_utf8_lines(path: Path) -> int:
    decoder = codecs.getincrementaldecoder("utf-8")()
    lines = 0
    for chunk in _chunks(path):
        decoder.decode(chunk)
        lines += chunk.count(b"\n")
    decoder.decode(b"", final=True)
    return lines


def _require_western(path: Path, label: str, request: Request) -> None:
    lines = 0
    for chunk in _chunks(path):
        if not chunk.isascii() and (odd := _NOT_WESTERN.search(chunk)):
            row = lines + chunk.count(b"\n", 0, odd.start()) + 1
            around = chunk[max(odd.start() - 10, 0) : odd.end() + 10].decode("cp1252", "replace")
            raise InputError(
                f"{label} is not UTF-8, and row {row} does not look like Windows-1252 either "
                f"('{shorten(around)}'). Save it as UTF-8, or name its encoding, as in "
                f"{request.setting('encoding', 'cp1250')}."
            )
        lines += chunk.count(b"\n")
