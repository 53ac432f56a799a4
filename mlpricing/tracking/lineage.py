"""Where a run came from, in MLflow's own terms: its file's git commit, and its datasets."""

import json
import re
import subprocess
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

from mlpricing.config.base import FRAME_PLACEHOLDER, names_database
from mlpricing.errors import redact

UNCOMMITTED = "uncommitted"
_SECONDS_FOR_GIT = 10


def source_tags(source: Path | None) -> dict[str, str]:
    """The experiment file and its commit. Without a file, the commit is the current folder's."""
    folder = source.parent if source else Path.cwd()
    tags = {"mlflow.source.type": "LOCAL", "mlflow.source.name": str(source or "mlpricing.run")}
    if not (commit := _git(folder, "rev-parse", "--verify", "HEAD")):
        return tags
    scope = ["--ignored", "--", source.name] if source else ["--untracked-files=no"]
    is_dirty = bool(_git(folder, "status", "--porcelain", *scope))
    if is_dirty:
        # The UI hides every tag that begins with `mlflow.`.
        tags[UNCOMMITTED] = source.name if source else "files in the current folder"
    git = {
        "commit": commit,
        "branch": _git(folder, "branch", "--show-current"),
        # A token may stand where a user's name would.
        "repoURL": re.sub(
            r"^(https?://)[^/]*@", r"\1", _git(folder, "remote", "get-url", "origin")
        ),
        "dirty": str(is_dirty).lower(),
    }
    return tags | {f"mlflow.source.git.{key}": redact(text) for key, text in git.items() if text}


def dataset_names(
    settings: Mapping[str, Any], tags: Mapping[str, str]
) -> dict[str, dict[str, str]]:
    """The name and digest of the rows as a whole (`all`), in `training` and in the `test`."""
    paths = source_paths(settings)
    name = PurePath(paths[0]).name[:200] if paths else "DataFrame"
    if len(paths) > 1:
        name += f" and {len(paths) - 1} more"
    parts = {"all": ("data", name)}
    if "test_fingerprint" in tags:
        parts |= {"training": ("folds", f"{name} (training)"), "test": ("test", f"{name} (test)")}
    return {
        context: {"dataset_name": title, "dataset_digest": tags[f"{kind}_fingerprint"][:36]}
        for context, (kind, title) in parts.items()
        if f"{kind}_fingerprint" in tags
    }


def dataset_input(
    settings: Mapping[str, Any],
    context: str,
    names: Mapping[str, str],
    totals: Mapping[str, float] | None = None,
) -> Any:
    """A dataset by its files, its digest and its `totals`. It holds no row."""
    from mlflow.entities import Dataset, DatasetInput, InputTag

    paths = source_paths(settings)
    profile = {"num_rows": int(totals["rows"])} if totals and "rows" in totals else {}
    dataset = Dataset(
        names["dataset_name"],
        names["dataset_digest"],
        "local" if paths else "code",
        json.dumps({"uri": paths[0]} if paths else {"tags": {}}),
        profile=json.dumps(profile | {"files": paths[:100]}),
    )
    return DatasetInput(dataset, [InputTag("mlflow.data.context", context)])


def source_paths(section: Any, wanted: bool = False) -> list[str]:
    """List whatever stands under a key `path`, the rows' own first."""
    if isinstance(section, str):
        return [redact(section)] if wanted and section != FRAME_PLACEHOLDER else []
    if isinstance(section, list):
        return [path for each in section for path in source_paths(each, wanted)]
    if not isinstance(section, Mapping):
        return []
    if wanted and names_database(section):
        return [redact(f"{section['database']}/{section.get('table') or 'query'}")]
    keys = [key for key in section if key not in ("models", "premium", "shock", "tags")]
    keys.sort(key=lambda key: key != "path")
    return [path for key in keys for path in source_paths(section[key], wanted or key == "path")]


def _git(folder: Path, *words: str) -> str:
    """What git answers, or nothing where there is no git or no repository."""
    try:
        done = subprocess.run(
            ["git", "--no-optional-locks", "--literal-pathspecs", *words],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_SECONDS_FOR_GIT,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        return ""
    return done.stdout.decode(errors="replace").strip()
