"""Checking and running the variants of a grid. One that fails does not end the others."""

import dataclasses
import errno
import shutil
import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from mlpricing.config.grid import Variant, described
from mlpricing.errors import InputError, RunError, UnusableRows, redact, was_interrupted
from mlpricing.progress import say, silenced, warn
from mlpricing.tasks.experiments.conducting import Conductor, Standing, accept, await_logging
from mlpricing.tasks.grid_ranking import Scored, VariantScores
from mlpricing.tasks.running.common_files import VARIANTS
from mlpricing.tasks.running.receipt import Receipt
from mlpricing.tasks.running.resuming import check_experiment
from mlpricing.tasks.running.workspace import Workspace
from mlpricing.tracking.recorder import Recording

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)


class VariantRunner:
    """Runs variants in folders beside the staged one, where they outlast an interrupted grid."""

    def __init__(
        self, workspace: Workspace, conductor: Conductor, standing: Standing, out: Path
    ) -> None:
        self._workspace, self._conductor, self._standing = workspace, conductor, standing
        self._out = out
        self._logging: tuple[Workspace, Recording, VariantScores] | None = None
        self.unlogged: RunError | None = None

    def run_all(self, variants: Sequence[Variant], failures: dict[str, Exception]) -> Scored:
        """The variants that finish. The error of each other one is added to `failures`."""
        scored = []
        try:
            for number, variant in enumerate(variants, 1):
                say(f"\nVariant {number} of {len(variants)}: {described(variant.values)}")
                if variant.name not in failures:
                    try:
                        scored.append((variant, self._earlier(variant) or self._run(variant)))
                    except Exception as error:
                        if was_interrupted(error) or getattr(error, "errno", None) in _DISK_FULL:
                            raise
                        # Its traceback would keep the variant's cells and fits in memory.
                        traceback.clear_frames(error.__traceback__)
                        failures[variant.name] = error
                if variant.name in failures:
                    warn(f"the variant {variant.name} failed: {reason_of(failures[variant.name])}")
        finally:
            self._settle()
        _refuse_if_none(variants, failures)
        return scored

    def move_into(self, folder: Path, scored: Scored) -> None:
        (folder / VARIANTS).mkdir()
        for variant, _ in scored:
            _space(self._workspace, variant).folder.rename(folder / VARIANTS / variant.name)

    def _run(self, variant: Variant) -> VariantScores:
        space = _space(self._workspace, variant)
        space.journal.forget("scores")
        shutil.rmtree(space.folder, ignore_errors=True)
        space.folder.mkdir(parents=True)
        standing = dataclasses.replace(self._standing, variant=variant.name, swept=variant.values)
        finished = self._conductor.conduct(variant.settings, space, standing)
        scores = VariantScores.of(variant, finished)
        self._settle()
        self._logging = space, finished.recording, scores
        return scores

    def _settle(self) -> None:
        """Wait until the latest variant is logged. Only then need a resumed grid not repeat it."""
        if self._logging:
            (space, recording, scores), self._logging = self._logging, None
            leaderboard = await_logging(recording, pd.DataFrame(scores.lines), space.folder)
            for line, run_id in zip(scores.lines, leaderboard["run_id"], strict=True):
                line["run_id"] = run_id
            if recording.unlogged:
                self.unlogged = recording.unlogged
            else:
                space.journal.keep("scores", vars(scores) | {"run_id": recording.run_id})

    def _earlier(self, variant: Variant) -> VariantScores | None:
        """Its scores, if it has finished and still has its folder."""
        space = _space(self._workspace, variant)
        kept = space.journal.recall("scores")
        # Only a run tells whether a linked experiment's results are still the same.
        linking = getattr(variant.settings, "links", ())
        if not kept or linking or check_experiment(space.journal, variant.settings):
            return None
        run_id, published = kept.pop("run_id"), self._out / VARIANTS / variant.name
        if Receipt.run_of(space.folder) != run_id:
            if Receipt.run_of(published) != run_id:
                return None
            shutil.rmtree(space.folder, ignore_errors=True)
            shutil.copytree(published, space.folder)
        say("It has finished already")
        for text in kept["warnings"]:
            warn(text)
        return VariantScores(**kept)


def _space(workspace: Workspace, variant: Variant) -> Workspace:
    return dataclasses.replace(
        workspace,
        folder=workspace.folder.with_name(VARIANTS) / variant.name,
        journal=workspace.journal.within(f"{VARIANTS}/{variant.name}"),
    )


def refused_variants(variants: Sequence[Variant], workspace: Workspace) -> dict[str, Exception]:
    """The variants whose rows cannot support them. Any other mistake refuses the whole grid."""
    failures: dict[str, Exception] = {}
    for variant in variants:
        try:
            with silenced():
                accept(variant.settings, _space(workspace, variant), variant.name)
        except UnusableRows as error:
            failures[variant.name] = error
        except InputError as error:
            raise InputError(f"sweep, with {described(variant.values)}: {error}") from error
    _refuse_if_none(variants, failures)
    return failures


def _refuse_if_none(variants: Sequence[Variant], failures: Mapping[str, Exception]) -> None:
    if len(failures) == len(variants):
        first = failures[variants[0].name]
        bad_input = all(isinstance(error, InputError) for error in failures.values())
        text = (
            f"sweep: every variant failed. With {described(variants[0].values)}: {reason_of(first)}"
        )
        raise (InputError if bad_input else RunError)(text) from first


def reason_of(error: Exception) -> str:
    known = isinstance(error, InputError | RunError)
    return redact(error if known else f"{type(error).__name__}: {error}")
