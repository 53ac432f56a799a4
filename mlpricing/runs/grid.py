"""A grid: check every variant, run each as the experiment that it is, and rank them all."""

import dataclasses
import errno
import shutil
import traceback
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.document import document_text, without
from mlpricing.config.grid import Variant, described, grid_document
from mlpricing.config.loading import resolved
from mlpricing.errors import InputError, RunError, UnusableRows, redact, was_interrupted
from mlpricing.evaluation.search.journal import JOURNAL
from mlpricing.evaluation.workers.processes import repeat_warnings
from mlpricing.progress import collecting, say, unwarned, warn, warnings_so_far, withholding
from mlpricing.report.grid import grid_page, pooled_winners
from mlpricing.report.output import write_csv
from mlpricing.runs.common_files import (
    LEADERBOARD,
    POOLED,
    REPORT,
    VARIANTS,
    draw_report,
    write_report,
)
from mlpricing.runs.experiment import (
    CheckedExperiment,
    Conductor,
    RunSource,
    WrittenRun,
    abandoning,
    accept,
)
from mlpricing.runs.fingerprint import Fingerprint
from mlpricing.runs.grid_ranking import (
    Scored,
    VariantScores,
    grid_leaderboard,
    pooled_over_seeds,
    reasons_apart,
)
from mlpricing.runs.resuming import check_grid
from mlpricing.runs.summary import RunSummary
from mlpricing.tasks import task_of
from mlpricing.tasks.base import Workspace
from mlpricing.tracking.flavor import EXPERIMENT
from mlpricing.tracking.recorder import Recorder

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
# With more rows, sending the cells to another process costs more than drawing the report here.
_ROWS_TO_DRAW_APART = 1_000_000
# Checking a small variant twice would add a tenth to its time. So checked variants wait with
# their cells, up to this many in all, and only later ones are checked again.
_CELLS_KEPT = 500_000


def run_grid(
    variants: Sequence[Variant],
    workspace: Workspace,
    recorder: Recorder,
    source: Path | None,
    out: Path,
) -> tuple[pd.DataFrame, RunSummary, RunError | None]:
    """The leaderboard, the summary, and the error of an MLflow store that went down.

    `out` may hold variants of an earlier run, which a resumed one need not repeat.
    """
    folder, journal = workspace.folder, workspace.journal
    swept = {key: {v.name: v.values[key] for v in variants} for key in variants[0].values}
    say(_size(variants))
    check_grid(journal, swept)
    with collecting() as warned:
        runner = VariantRunner(variants, workspace, Conductor(recorder), out)
        runner.check_all()
        journal.keep("grid", swept)
        tags = task_of(variants[0].settings).ranking.as_tags()
        recording = recorder.begin(_shared(variants), journal, tags=tags, source=source, grid=True)
        with abandoning(recording):
            scored = runner.run_all(RunSource(source, recording))
            leaderboard, headline = _write(variants, scored, runner.failures, folder)
            recording.finish(folder, {}, leaderboard["run_id"].iloc[0] or None)
    summary = RunSummary.of(variants[0].settings.name, recording, recorder.uri, headline, warned)
    summary = dataclasses.replace(summary, swept=swept)
    summary.save(folder)
    journal.save(folder / JOURNAL)
    runner.move_into(folder, scored)
    return leaderboard, summary, runner.unlogged or recording.unlogged


def _shared(variants: Sequence[Variant]) -> dict[str, Any]:
    """What MLflow notes of the grid: the keys that all variants share, and the swept values."""
    shared, sweep = resolved(variants[0].settings), {}
    for key in variants[0].values:
        shared = without(shared, key.split("."))
        sweep[key] = list(dict.fromkeys(variant.values[key] for variant in variants))
    return shared | {"sweep": sweep}


def _size(variants: Sequence[Variant]) -> str:
    keys = " × ".join(
        f"{len({repr(variant.values[key]) for variant in variants})} of {key}"
        for key in variants[0].values
    )
    models = [(model, v.settings.tuning) for v in variants for model in v.settings.models]
    text = f"A grid of {len(variants):,} variants ({keys}), with {len(models):,} models in all"
    if budgets := [tuning.trials for model, tuning in models if model.tune]:
        text += f". {len(budgets):,} are tuned, on a budget of {sum(budgets):,} trials together"
    return text


def _write(
    variants: Sequence[Variant], scored: Scored, failures: Mapping[str, Exception], folder: Path
) -> tuple[pd.DataFrame, list[str]]:
    """Write the grid's own files. The leaderboard, and its columns that matter most."""
    leaderboard = grid_leaderboard(scored)
    pooled = pooled_over_seeds(scored)
    apart = reasons_apart(scored)
    groups = leaderboard.groupby("variant")["group"].first()
    table = pd.DataFrame([{"variant": v.name, **v.values} for v in variants], dtype=object)
    table["state"] = ["failed" if each.name in failures else "complete" for each in variants]
    table["group"] = table["variant"].map(groups).astype("Int64")
    table["reason"] = [reason_of(failures[v.name]) if v.name in failures else "" for v in variants]
    write_csv(leaderboard, folder / LEADERBOARD)
    write_csv(table, folder / f"{VARIANTS}.csv")
    (folder / EXPERIMENT).write_text(document_text(grid_document(variants)), encoding="utf-8")
    if pooled is not None:
        write_csv(pooled, folder / POOLED)
    for sentence in [*apart, *pooled_winners(pooled)]:
        say(sentence)
    headline = list(dict.fromkeys(name for _, scores in scored for name in scores.headline))
    if reported := [variant.name for variant, _ in scored if variant.settings.report]:
        page = grid_page(
            name=variants[0].settings.name,
            leaderboard=leaderboard,
            pooled=pooled,
            variants=table,
            reports={name: f"{VARIANTS}/{name}/{REPORT}" for name in reported},
            metrics={variant.name: scores.headline[0] for variant, scores in scored},
            headline=headline,
            cautions=[*apart, *warnings_so_far()],
        )
        write_report(page, folder)
    return leaderboard, headline


@dataclass(frozen=True)
class _Undrawn:
    """A variant whose report has been offered to another process."""

    variant: Variant
    written: WrittenRun
    report: "Future[Any]"


class VariantRunner:
    """Runs variants in folders beside the staged one, where they outlast an interrupted grid.

    A report takes half of a small variant's time, and uses one core. So other processes draw
    the reports while this one fits the next variant.
    """

    def __init__(
        self, variants: Sequence[Variant], workspace: Workspace, conductor: Conductor, out: Path
    ) -> None:
        self._variants = variants
        self._workspace = workspace
        self._conductor = conductor
        self._out = out
        self._undrawn: dict[str, _Undrawn] = {}
        self._checked: dict[str, CheckedExperiment] = {}
        self._fingerprints: dict[str, Fingerprint] = {}
        self._scores: dict[str, VariantScores] = {}
        self.failures: dict[str, Exception] = {}
        self.unlogged: RunError | None = None

    def check_all(self) -> None:
        """Note the variants whose rows cannot support them. Any other mistake refuses the grid."""
        said = []
        cells = 0
        for variant in self._variants:
            try:
                with withholding() as lines, unwarned(), collecting() as warned:
                    checked = accept(variant.settings, self._space(variant), variant.name)
                self._fingerprints[variant.name] = checked.fingerprint
                cells += task_of(variant.settings).cells(checked.inputs)
                if cells <= _CELLS_KEPT:
                    self._checked[variant.name] = dataclasses.replace(checked, warnings=warned)
                if lines not in said:
                    said.append(lines)
                    say("\n".join([f"\nWith {described(variant.values)}:", *lines]))
            except UnusableRows as error:
                self.failures[variant.name] = error
            except InputError as error:
                raise InputError(f"sweep, with {described(variant.values)}: {error}") from error
        self._refuse_if_none()

    def run_all(self, source: RunSource) -> Scored:
        """Run each variant, and give those that finish. Each other one is in `failures`."""
        try:
            for number, variant in enumerate(self._variants, 1):
                say(f"\nVariant {number} of {len(self._variants)}: {described(variant.values)}")
                with self._alone(variant):
                    if variant.name in self.failures:
                        raise self.failures[variant.name]
                    if earlier := self._earlier(variant):
                        self._scores[variant.name] = earlier
                    else:
                        self._fit(variant, source)
                # Each other process has a report in hand, and its next one waiting.
                self._finish_all_but(2 * (self._workspace.executor.workers - 1))
            self._finish_all_but(0)
        except BaseException as error:
            for each in self._undrawn.values():
                each.written.recording.abandon(error)
            raise
        self._refuse_if_none()
        return [(v, self._scores[v.name]) for v in self._variants if v.name not in self.failures]

    def move_into(self, folder: Path, scored: Scored) -> None:
        (folder / VARIANTS).mkdir()
        for variant, _ in scored:
            self._space(variant).folder.rename(folder / VARIANTS / variant.name)

    @contextmanager
    def _alone(self, variant: Variant) -> Iterator[None]:
        """An error in the block fails only this variant."""
        try:
            yield
        except Exception as error:
            if was_interrupted(error) or getattr(error, "errno", None) in _DISK_FULL:
                raise
            # Its traceback would keep the variant's cells and fits in memory.
            traceback.clear_frames(error.__traceback__)
            self.failures[variant.name] = error
            warn(f"the variant {variant.name} failed: {reason_of(error)}")

    def _fit(self, variant: Variant, source: RunSource) -> None:
        space = self._space(variant)
        space.journal.forget("scores")
        shutil.rmtree(space.folder, ignore_errors=True)
        space.folder.mkdir(parents=True)
        source = dataclasses.replace(source, variant=variant.name, swept=variant.values)
        checked = self._checked.pop(variant.name, None)
        written = self._conductor.fit_and_write(variant.settings, space, source, checked)
        report: Future[Any] = Future()
        if variant.settings.report and written.result.metrics.get("rows", 0) <= _ROWS_TO_DRAW_APART:
            report = space.executor.offer(draw_report, written.report_job)
        self._undrawn[variant.name] = _Undrawn(variant, written, report)

    def _finish_all_but(self, most: int) -> None:
        """Finish the variants whose reports are drawn, and then the latest until `most` remain."""
        latest_first = list(self._undrawn.values())[::-1]
        for each in sorted(latest_first, key=lambda each: not each.report.done()):
            if each.report.done() or len(self._undrawn) > most:
                del self._undrawn[each.variant.name]
                with self._alone(each.variant):
                    self._finish(each.variant, each.written, each.report)

    def _finish(self, variant: Variant, written: WrittenRun, report: "Future[Any]") -> None:
        with abandoning(written.recording):
            if report.cancel():
                draw_report(None, written.report_job)
            else:
                repeat_warnings([report.result()])
        done = self._conductor.finish(written)
        scores = VariantScores.of(done, written.tags, written.workspace.folder)
        self._scores[variant.name] = scores
        if done.recording.unlogged:
            self.unlogged = done.recording.unlogged
        else:
            # Only now need a resumed grid not repeat it.
            whole = self._fingerprints[variant.name].whole
            of_run = {"run_id": done.summary.run_id, "fingerprint": whole}
            written.workspace.journal.keep("scores", vars(scores) | of_run)

    def _earlier(self, variant: Variant) -> VariantScores | None:
        """Its scores, if it has finished and still has its folder."""
        space = self._space(variant)
        kept = space.journal.recall("scores")
        whole = kept and kept.pop("fingerprint", None)
        if not whole or whole != self._fingerprints[variant.name].whole:
            return None
        run_id, published = kept.pop("run_id"), self._out / VARIANTS / variant.name
        if RunSummary.run_of(space.folder) != run_id:
            if RunSummary.run_of(published) != run_id:
                return None
            shutil.rmtree(space.folder, ignore_errors=True)
            shutil.copytree(published, space.folder)
        say("It has finished already")
        for text in kept["warnings"]:
            warn(text)
        return VariantScores(**kept)

    def _space(self, variant: Variant) -> Workspace:
        return dataclasses.replace(
            self._workspace,
            folder=self._workspace.folder.with_name(VARIANTS) / variant.name,
            journal=self._workspace.journal.within(f"{VARIANTS}/{variant.name}"),
        )

    def _refuse_if_none(self) -> None:
        if len(self.failures) == len(self._variants):
            first = self._variants[0]
            error = self.failures[first.name]
            bad_input = all(isinstance(each, InputError) for each in self.failures.values())
            raise (InputError if bad_input else RunError)(
                f"sweep: every variant failed. With {described(first.values)}: {reason_of(error)}"
            ) from error


def reason_of(error: Exception) -> str:
    known = isinstance(error, InputError | RunError)
    return redact(error if known else f"{type(error).__name__}: {error}")
