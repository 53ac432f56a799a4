"""What a finished run notes in its folder, so that it can be opened again."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.document import read_document
from mlpricing.errors import InputError, RunError, redact
from mlpricing.evaluation.comparable import Ranking
from mlpricing.evaluation.search.journal import JOURNAL, Journal
from mlpricing.scoring.storage import read_json, write_json
from mlpricing.tracking.flavor import EXPERIMENT
from mlpricing.tracking.recorder import Recording
from mlpricing.tracking.store import resolve_uri

RECEIPT = ".run.json"


@dataclass(frozen=True)
class RunSummary:
    name: str
    run_id: str
    tracking_uri: str
    url: str
    headline: Sequence[str]
    warnings: Sequence[str] = ()
    # In a grid, each swept key's value in each variant.
    swept: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        name: str,
        recording: Recording,
        uri: str,
        headline: Sequence[str],
        warnings: Sequence[str],
    ) -> "RunSummary":
        run_id = url = ""
        # A store that never opened has no run, which the recording's `unlogged` tells.
        with contextlib.suppress(RunError):
            run_id, url = recording.run_id, recording.url
        return cls(name, run_id, redact(uri), url, list(headline), list(warnings))

    def save(self, folder: Path) -> None:
        write_json(folder / RECEIPT, dataclasses.asdict(self), indent=1)

    @classmethod
    def load(cls, folder: Path, leaderboard: pd.DataFrame) -> "RunSummary":
        """The folder's receipt. Release 0.1.0 wrote none, so there its other files must tell."""
        if (folder / RECEIPT).is_file():
            saved = read_json(folder / RECEIPT)
            return cls(**{own.name: saved[own.name] for own in dataclasses.fields(cls)})
        if "variant" in leaderboard:
            raise InputError(f"{folder}: {RECEIPT} is missing. Copy a grid with its hidden files.")
        written, journal = read_document(folder / EXPERIMENT), folder / JOURNAL
        run_id = Journal.read(journal).recall("run_id") if journal.is_file() else None
        headline = Ranking.of({}, written).scores
        return cls(str(written["name"]), run_id or "", resolve_uri(), "", headline)

    @staticmethod
    def run_of(folder: Path) -> str | None:
        """The id of the run that finished in `folder`, if it has a receipt."""
        with contextlib.suppress(OSError, ValueError):
            return read_json(folder / RECEIPT)["run_id"]
        return None
