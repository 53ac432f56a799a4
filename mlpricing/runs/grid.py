"""A grid: check every variant, run each as the experiment that it is, and rank them all."""

import dataclasses
import errno
import shutil
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.document import without
from mlpricing.config.grid import Variant, briefly_described, described
from mlpricing.config.loading import resolved
from mlpricing.errors import InputError, RunError, UnusableRows, redact, was_interrupted
from mlpricing.evaluation.search.journal import JOURNAL
from mlpricing.evaluation.workers.executor import LocalExecutor
from mlpricing.evaluation.workers.jobs import Later
from mlpricing.progress import collecting, say, warn, warnings_so_far
from mlpricing.report.grid import grid_page
from mlpricing.report.output import write_csv
from mlpricing.runs.common_files import LEADERBOARD, VARIANTS, draw_report, write_report
from mlpricing.runs.experiment import Checked, Conductor, RunSource, await_logging, check_quietly
from mlpricing.runs.grid_ranking import Scored, VariantScores, grid_leaderboard, reasons_apart
from mlpricing.runs.resuming import check_experiment, check_grid
from mlpricing.runs.summary import RunSummary
from mlpricing.tasks.base import Workspace
from mlpricing.tracking.recorder import Recorder, Recording


def run_grid(
    variants: Sequence[Variant],
    workspace: Workspace,
    recorder: Recorder,
    source: Path | None,
    out: Path,
) -> tuple[pd.DataFrame, RunSummary, RunError | None]:
    """The leaderboard, the receipt, and the error of an MLflow store that went down.

    `out` may hold variants of an earlier run, which a resumed one need not repeat.
    """
    folder, journal = workspace.folder, workspace.journal
    swept = {key: {v.name: v.values[key] for v in variants} for key in variants[0].values}
    say(_size(variants))
    check_grid(journal, swept)
    with collecting() as warned:
        runner = VariantRunner(variants, workspace, out)
        runner.check_all()
        journal.keep("grid", swept)
        recording = recorder.begin(_shared(variants), journal, source=source, grid=True)
        try:
            scored = runner.run_all(Conductor(recorder), RunSource(source, recording))
            leaderboard, headline = _write(variants, scored, runner.failures, folder)
            recording.finish(folder, {}, leaderboard["run_id"].iloc[0] or None)
        except BaseException as error:
            recording.abandon(error)
            raise
    receipt = RunSummary.of(variants[0].settings.name, recording, recorder.uri, headline, warned)
    receipt = dataclasses.replace(receipt, swept=swept)
    receipt.save(folder)
    journal.save(folder / JOURNAL)
    runner.move_into(folder, scored)
    return leaderboard, receipt, runner.unlogged or recording.unlogged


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
    leaderboard, apart = grid_leaderboard(scored), reasons_apart(scored)
    groups = leaderboard.groupby("variant")["group"].first()
    table = pd.DataFrame([{"variant": v.name, **v.values} for v in variants], dtype=object)
    table["state"] = ["failed" if each.name in failures else "complete" for each in variants]
    table["group"] = table["variant"].map(groups).astype("Int64")
    table["reason"] = [reason_of(failures[v.name]) if v.name in failures else "" for v in variants]
    write_csv(leaderboard, folder / LEADERBOARD)
    write_csv(table, folder / f"{VARIANTS}.csv")
    for reason in apart:
        say(reason)
    headline = list(dict.fromkeys(name for _, scores in scored for name in scores.headline))
    metrics = {variant.name: scores.headline[0] for variant, scores in scored}
    name, labels = (
        variants[0].settings.name,
        {v.name: briefly_described(v.values) for v in variants},
    )
    page = grid_page(
        name, leaderboard, table, labels, metrics, headline, [*apart, *warnings_so_far()]
    )
    write_report(page, folder)
    return leaderboard, headline


_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
# Checked variants wait with their cells up to this many in all. Later ones are prepared again.
_CELLS_KEPT = 500_000
# With more rows, sending the cells to another process costs more than drawing the report here.
_ROWS_TO_DRAW_APART = 1_000_000


@dataclass(frozen=True)
class _Fitted:
    """A variant whose report and logging are yet to end."""

    variant: Variant
    scores: VariantScores
    recording: Recording
    totals: Mapping[str, float]
    report: Later[None]


class VariantRunner:
    """Runs variants in folders beside the staged one, where they outlast an interrupted grid.

    While one is fitted, the reports of earlier ones are drawn and their files logged.
    """

    def __init__(self, variants: Sequence[Variant], workspace: Workspace, out: Path) -> None:
        self._variants, self._workspace, self._out = variants, workspace, out
        self._checked: dict[str, Checked] = {}
        self._said: list[Sequence[str]] = []
        self._drawing: list[_Fitted] = []
        self._logging: _Fitted | None = None
        self._scores: dict[str, VariantScores] = {}
        self.failures: dict[str, Exception] = {}
        self.unlogged: RunError | None = None

    def check_all(self) -> None:
        """Note the variants whose rows cannot support them. Any other mistake refuses the grid."""
        cells = 0
        for variant in self._variants:
            try:
                checked = check_quietly(variant.settings, self._space(variant), variant.name)
            except UnusableRows as error:
                self.failures[variant.name] = error
                continue
            except InputError as error:
                raise InputError(f"sweep, with {described(variant.values)}: {error}") from error
            training = getattr(checked.accepted.inputs, "training", None)
            cells += len(training.sample) if training else _CELLS_KEPT // 8
            if cells <= _CELLS_KEPT:
                self._checked[variant.name] = checked
        self._refuse_if_none()

    def run_all(self, conductor: Conductor, standing: RunSource) -> Scored:
        """The variants that finish. The error of each other one is in `failures`."""
        try:
            for number, variant in enumerate(self._variants, 1):
                say(f"\nVariant {number} of {len(self._variants)}: {described(variant.values)}")
                with self._alone(variant):
                    if variant.name in self.failures:
                        raise self.failures[variant.name]
                    earlier = self._earlier(variant)
                    self._scores[variant.name] = earlier or self._fit(variant, conductor, standing)
                self._catch_up(most=2 * self._workspace.executor.workers)
            self._catch_up(most=0)
        except BaseException as error:
            for fitted in self._drawing:
                fitted.recording.abandon(error)
            raise
        finally:
            self._settle()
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

    def _fit(self, variant: Variant, conductor: Conductor, standing: RunSource) -> VariantScores:
        space, settings = self._space(variant), variant.settings
        space.journal.forget("scores")
        shutil.rmtree(space.folder, ignore_errors=True)
        space.folder.mkdir(parents=True)
        checked = self._checked.pop(variant.name, None) or check_quietly(
            settings, space, variant.name
        )
        if checked.lines and checked.lines not in self._said:
            self._said.append(checked.lines)
            say("\n".join(checked.lines))
        standing = dataclasses.replace(standing, variant=variant.name, swept=variant.values)
        done = conductor.conduct(settings, space, standing, checked)
        scores, totals = VariantScores.of(variant, done), done.findings.metrics
        apart = callable(done.findings.page) and totals.get("rows", 0) <= _ROWS_TO_DRAW_APART
        job = done.findings.page, done.receipt.warnings, space.folder
        report = (space.executor if apart else LocalExecutor(1)).later(draw_report, job)
        self._drawing.append(_Fitted(variant, scores, done.recording, totals, report))
        return scores

    def _catch_up(self, most: int) -> None:
        """Log the variants whose reports are drawn, and leave at `most` so many undrawn."""
        for fitted in reversed(self._drawing[most:]):
            fitted.report.hurry()
        while self._drawing and (
            len(self._drawing) > most or self._drawing[0].report.answer.done()
        ):
            fitted = self._drawing[0]
            with self._alone(fitted.variant):
                fitted.report.result()
            del self._drawing[0]
            if error := self.failures.get(fitted.variant.name):
                fitted.recording.abandon(error)
            else:
                self._settle()
                fitted.recording.finish(
                    self._space(fitted.variant).folder, fitted.totals, wait=False
                )
                self._logging = fitted

    def _settle(self) -> None:
        """Wait until the latest variant is logged. Only then need a resumed grid not repeat it."""
        if self._logging:
            fitted, self._logging = self._logging, None
            space, recording, scores = self._space(fitted.variant), fitted.recording, fitted.scores
            leaderboard = await_logging(recording, pd.DataFrame(scores.lines), space.folder)
            for line, run_id in zip(scores.lines, leaderboard["run_id"], strict=True):
                line["run_id"] = run_id
            if recording.unlogged:
                self.unlogged = recording.unlogged
            else:
                space.journal.keep("scores", vars(scores) | {"run_id": recording.run_id})

    def _earlier(self, variant: Variant) -> VariantScores | None:
        """Its scores, if it has finished and still has its folder."""
        space = self._space(variant)
        kept = space.journal.recall("scores")
        # Only a run tells whether a linked experiment's results are still the same.
        linking = getattr(variant.settings, "links", ())
        if not kept or linking or check_experiment(space.journal, variant.settings):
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
