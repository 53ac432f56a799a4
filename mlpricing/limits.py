"""Limits above real use. Input beyond one is refused at once, before it exhausts the machine."""

import sys
from pathlib import Path

LEVELS = 2_000  # of one factor, after rare levels are pooled
FACTORS = 200
MATRIX_CELLS = 100_000
TRIALS = 10_000
FOLDS = 20
ORIGINS = 120  # of one backtest: ten years of months
VARIANTS = 256  # of one grid
HORIZON = 1_000
YAML_BYTES = 1_000_000
YAML_DEPTH = 30
YAML_NODES = 100_000  # with every alias expanded
EXTENDED_FILES = 100
UNPACKED_BYTES = 200 * 10**9
WORKBOOK_BYTES = 2 * 10**9


def container_bytes(root: Path = Path("/")) -> int:
    """Give the memory that Linux's control groups allow this process, as in a container."""
    groups = root / "sys/fs/cgroup"
    # In version 2, and in version 1. A container sees its own group at the top.
    files = [groups / "memory.max", groups / "memory/memory.limit_in_bytes"]
    for line in _text(root / "proc/self/cgroup").splitlines():
        if line.startswith("0::/"):
            own = Path(line.removeprefix("0::/"))
            files += [groups / group / "memory.max" for group in (own, *own.parents)]
    return min((int(text) for text in map(_text, files) if text.isdigit()), default=sys.maxsize)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
