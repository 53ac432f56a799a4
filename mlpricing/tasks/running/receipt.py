"""What a finished run notes in its folder, so that it can be opened again."""

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mlpricing.errors import RunError, redact
from mlpricing.scoring.storage import read_json, write_json
from mlpricing.tracking.recorder import Recording

RECEIPT = ".run.json"


@dataclass(frozen=True)
class Receipt:
    run_id: str
    tracking_uri: str
    url: str
    headline: Sequence[str]
    warnings: Sequence[str]
    # A grid's swept keys.
    swept: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        recording: Recording,
        uri: str,
        headline: Sequence[str],
        warnings: Sequence[str],
        swept: Sequence[str] = (),
    ) -> "Receipt":
        run_id = url = ""
        # A store that never opened has no run, which the recording's `unlogged` tells.
        with contextlib.suppress(RunError):
            run_id, url = recording.run_id, recording.url
        return cls(run_id, redact(uri), url, list(headline), list(warnings), list(swept))

    def save(self, folder: Path) -> None:
        write_json(folder / RECEIPT, dataclasses.asdict(self), indent=1)

    @classmethod
    def load(cls, folder: Path) -> "Receipt":
        saved = read_json(folder / RECEIPT)
        return cls(**{field.name: saved[field.name] for field in dataclasses.fields(cls)})
