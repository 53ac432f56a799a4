"""A hash that stays the same when DuckDB changes its own.

Splits, folds and saved fingerprints rest on the values of DuckDB 2.0's `hash`, which other
versions do not share. So each connection is asked for known values, and one that answers
otherwise is given a slower function with the old ones.
"""

import weakref

import duckdb
import numpy as np
import pyarrow as pa

_PROBE = """SELECT hash('7'), hash('a member with a long id', -2.5::DOUBLE, NULL::VARCHAR),
    hash(hash(true), -3::BIGINT, -4::INTEGER)"""
_KNOWN = (5415409912045134506, 15876077725777012146, 9821009898810305715)
_OWN = "lasting_hash"

_MIX = np.uint64(0xD6E8FEB86659FD93)
_NULL = np.uint64(0xBF58476D1CE4E5B9)
_TEXT_SEED = np.uint64(0xE17A1465)
_LENGTH_MIX = np.uint64(0xC6A4A7935BD1E995)
_HALF = np.uint64(32)

_chosen: weakref.WeakKeyDictionary[duckdb.DuckDBPyConnection, str] = weakref.WeakKeyDictionary()


def hash_function(connection: duckdb.DuckDBPyConnection) -> str:
    """The name of the SQL function to hash with, on this connection."""
    if connection not in _chosen:
        as_known = connection.execute(_PROBE).fetchall() == [_KNOWN]
        if not as_known:
            options: dict = {"type": "arrow", "null_handling": "special"}
            connection.create_function(_OWN, _hash_columns, None, "UBIGINT", **options)
        _chosen[connection] = "hash" if as_known else _OWN
    return _chosen[connection]


def _hash_columns(*columns: pa.Array | pa.ChunkedArray) -> pa.Array:
    combined = _hash_column(columns[0])
    for column in columns[1:]:
        combined = _stir(combined) ^ _hash_column(column)
    return pa.array(combined)


def _hash_column(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    kind = column.type
    if pa.types.is_floating(kind):
        # Adding zero gives -0.0 the bits of 0.0.
        bits = (np.asarray(column.fill_null(0), np.float64) + 0.0).view(np.uint64)
    elif pa.types.is_boolean(kind):
        bits = np.asarray(column.fill_null(False)).astype(np.uint64)
    elif pa.types.is_integer(kind):
        word = np.uint64 if kind.bit_width == 64 else np.uint32
        bits = np.asarray(column.fill_null(0)).astype(word).astype(np.uint64)
    else:
        bits = _text_bits([(text or "").encode() for text in column.to_pylist()])
    stirred = _stir(_stir(bits))
    return np.where(np.asarray(column.is_null()), _NULL, stirred ^ (stirred >> _HALF))


def _text_bits(texts: list[bytes]) -> np.ndarray:
    """Each text folded into one word, eight bytes at a time."""
    lengths = np.array([len(text) for text in texts], np.uint64)
    width = int(lengths.max(initial=0)) // 8 + 1
    words = np.array(texts, f"S{8 * width}").view("<u8").reshape(len(texts), width)
    bits = _TEXT_SEED ^ (lengths * _LENGTH_MIX)
    for place, word in enumerate(words.T):
        bits = np.where(lengths > 8 * place, (bits ^ word) * _MIX, bits)
    return bits


def _stir(bits: np.ndarray) -> np.ndarray:
    return (bits ^ (bits >> _HALF)) * _MIX
