"""One experiment from end to end: check it, run those that it names, fit, write and log."""

import dataclasses
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.experiment import Experiment
from mlpricing.config.grid import Variant, load_variants
from mlpricing.config.loading import ExperimentSource, Overrides, load_experiment, resolved
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.training.wildcards import expanded
from mlpricing.errors import InputError
from mlpricing.evaluation.search.algorithms import check_algorithms
from mlpricing.evaluation.search.journal import JOURNAL, Follower, Journal
from mlpricing.evaluation.search.studies import label_of, searches_in
from mlpricing.evaluation.search.study_store import StudyStore
from mlpricing.models.openmp import warn_if_together
from mlpricing.models.trial import Trial
from mlpricing.progress import collecting, say, silenced, warn, withholding
from mlpricing.runs import resuming
from mlpricing.runs.common_files import (
    ReportJob,
    draw_report,
    file_names,
    write_common,
    write_leaderboard,
)
from mlpricing.runs.fingerprint import (
    ChangedFile,
    Fingerprint,
    require_same_files,
    warn_of_edited_code,
    watch_code,
    watch_files,
)
from mlpricing.runs.first_release import as_begun, check_corrected_data
from mlpricing.runs.summary import RunSummary
from mlpricing.tasks import TaskInputs, task_of
from mlpricing.tasks.base import Linked, TaskResult, Workspace
from mlpricing.tracking.recorder import Recorder, Recording


@dataclass(frozen=True)
class CheckedExperiment:
    """An experiment in which nothing was refused."""

    inputs: TaskInputs
    # The experiments that it names, by their file, each with the name of its folder.
    links: Mapping[str, tuple[str, Experiment]]
    fingerprint: Fingerprint
    # The trials of the stored studies that it continues, by search.
    stored: Mapping[str, Sequence[Trial]]
    # What checking it warned of, where that was not said at once.
    warnings: Sequence[str] = ()


def load_plan(
    source: ExperimentSource, overrides: Overrides, data: Any
) -> Experiment | list[Variant]:
    """Load an experiment or a grid's variants, with the columns that wildcards stand for."""
    plan = load_variants(source, overrides, data)
    if isinstance(plan, Experiment):
        return _expanded(plan)
    return [dataclasses.replace(each, settings=_expanded(each.settings)) for each in plan]


def _expanded(settings: Experiment) -> Experiment:
    return expanded(settings) if isinstance(settings, PricingExperiment) else settings


def accept(
    settings: Experiment, workspace: Workspace, variant: str | None = None
) -> CheckedExperiment:
    """Refuse all that can be refused without a fit, in the linked experiments too."""
    journal = workspace.journal
    tuning = settings.tuning
    settings = as_begun(settings, journal)
    task = task_of(settings)
    resuming.check_experiment(journal, settings)
    check_algorithms(tuning)
    watch_files(settings, workspace.stamps)
    inputs = task.read(settings, workspace)
    require_same_files(settings, workspace.stamps)
    warn_if_together()
    named = {path: load_experiment(path) for path in task.links}
    folders = file_names([linked.name for linked in named.values()])
    links = dict(zip(named, zip(folders, named.values(), strict=True), strict=True))
    of_links = []
    for path, (name, linked) in links.items():
        try:
            with silenced():
                found = accept(linked, linked_space(workspace, name))
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        of_links.append(found.fingerprint)
    fingerprint = Fingerprint.of(settings, inputs.fingerprint, of_links, task.carried(inputs))
    watch_code(fingerprint, workspace.stamps)
    resuming.check_inputs(journal, fingerprint)
    stored = {}
    if tuning.storage:
        store = _study_store(fingerprint, study_prefix(settings, journal, variant), journal)
        if tuning.study:
            stored = store.earlier()
    return CheckedExperiment(inputs, links, fingerprint, stored)


def _study_store(fingerprint: Fingerprint, prefix: str, journal: Journal) -> StudyStore:
    uri = str(fingerprint.settings.tuning.storage)
    return StudyStore(uri, prefix, fingerprint.bases, fingerprint.code, journal)


def linked_space(workspace: Workspace, name: str) -> Workspace:
    journal = workspace.journal.within(f"linked/{name}")
    return dataclasses.replace(
        workspace, folder=workspace.folder / "linked" / name, journal=journal
    )


def study_prefix(settings: Experiment, journal: Journal, variant: str | None) -> str:
    """What the names of the run's stored studies begin with. Unless named, they are its own."""
    if settings.tuning.study:
        return "".join(f"{part}/" for part in (settings.tuning.study, variant) if part)
    return journal.recall("study") or f"{settings.name}/{os.urandom(4).hex()}/"


@dataclass(frozen=True)
class RunSource:
    """Where an experiment comes from: its file, and its place in a grid if it is a variant."""

    file: Path | None = None
    grid: Recording | None = None
    variant: str | None = None
    swept: Mapping[str, Any] = field(default_factory=dict)
    # The tags of the run that this one repeats.
    repeats: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class WrittenRun:
    """A run that is still open in MLflow. Its folder lacks only the report and the leaderboard."""

    name: str
    result: TaskResult
    workspace: Workspace
    recording: Recording
    # They say what its models were scored on.
    tags: Mapping[str, str]
    warnings: Sequence[str]
    report_job: ReportJob


@dataclass(frozen=True)
class CompletedRun:
    result: TaskResult
    leaderboard: pd.DataFrame
    recording: Recording
    summary: RunSummary


@dataclass(frozen=True)
class _LiveTrials:
    recording: Recording

    def follow(self, search: str, trials: Sequence[Trial]) -> None:
        self.recording.trials(label_of(search), trials)


class Conductor:
    """Runs the experiments of one command. Work that two of them share is done once."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._linked: dict[str, tuple[Path, CompletedRun]] = {}
        self._searches: dict[tuple[str, str], dict[str, list[Trial]]] = {}

    def conduct(
        self, settings: Experiment, workspace: Workspace, source: RunSource
    ) -> CompletedRun:
        """Run the experiment, write its results in the workspace's folder, and log them."""
        written = self.fit_and_write(settings, workspace, source)
        with abandoning(written.recording):
            draw_report(None, written.report_job)
        return self.finish(written)

    def fit_and_write(
        self,
        settings: Experiment,
        workspace: Workspace,
        source: RunSource,
        accepted: CheckedExperiment | None = None,
    ) -> WrittenRun:
        """Take the first step of `conduct`, which ends before the report."""
        task = task_of(settings)
        with collecting() as warned:
            accepted = accepted or _accept_from(source, settings, workspace)
            for text in accepted.warnings:
                warn(text)
            fingerprint = accepted.fingerprint
            resuming.take_up(workspace.journal, fingerprint)
            recording = self._recorder.begin(
                resolved(settings),
                workspace.journal,
                tags=task.ranking.as_tags(),
                source=source.file,
                within=source.grid,
                variant=source.variant,
                swept=source.swept,
            )
            with abandoning(recording):
                links = self._run_links(accepted, workspace, recording)
                journal = self._journal(settings, accepted, workspace.journal, source, recording)
                ready = dataclasses.replace(
                    workspace, links=links, journal=journal, basis=lambda: fingerprint.whole
                )
                result = task.write(task.fit(accepted.inputs, ready), ready)
                require_same_files(settings, workspace.stamps, copies_serve=not task.reads_again)
                warn_of_edited_code(fingerprint, workspace.stamps)
                check_corrected_data(journal, result.tags)
                self._remember(settings, accepted, journal)
                write_common(settings, result, journal, workspace.folder)
                tags = {**result.tags, **task.tags, **fingerprint.tags}
                _warn_of_differences(source.repeats, tags)
        page = result.page if settings.report else None
        return WrittenRun(
            name=settings.name,
            result=result,
            workspace=workspace,
            recording=recording,
            tags=tags | task.ranking.as_tags(),
            warnings=warned,
            report_job=ReportJob(page, warned, workspace.folder, source.swept),
        )

    def finish(self, written: WrittenRun) -> CompletedRun:
        """Take the last step of `conduct`: log the folder, and note in it that the run is over."""
        result = written.result
        recording = written.recording
        folder = written.workspace.folder
        with abandoning(recording), collecting() as warned:
            warned += written.warnings
            # Not sooner: while the report was drawn, the writer may have been making the store.
            run_ids = recording.models(result.models, written.tags)
            write_leaderboard(result, run_ids, folder)
            recording.finish(folder, result.metrics)
        run_ids = [""] * len(result.models) if recording.unlogged else run_ids
        leaderboard = write_leaderboard(result, run_ids, folder)
        uri = self._recorder.uri
        summary = RunSummary.of(written.name, recording, uri, result.headline, written.warnings)
        summary.save(folder)
        written.workspace.journal.save(folder / JOURNAL)
        return CompletedRun(result, leaderboard, recording, summary)

    def _run_links(
        self, accepted: CheckedExperiment, workspace: Workspace, recording: Recording
    ) -> dict[str, Linked[Any]]:
        links = {}
        for path, (name, settings) in accepted.links.items():
            inner = linked_space(workspace, name)
            if path in self._linked and self._linked[path][0].exists():
                shutil.copytree(self._linked[path][0], inner.folder)
            else:
                say(f"Running the linked experiment {settings.name}")
                inner.folder.mkdir(parents=True)
                self._linked[path] = (
                    inner.folder,
                    self.conduct(settings, inner, RunSource(Path(path))),
                )
            finished = self._linked[path][1]
            recording.link(finished.recording)
            links[path] = Linked(settings, finished.result, inner.folder)
        return links

    def _journal(
        self,
        settings: Experiment,
        accepted: CheckedExperiment,
        journal: Journal,
        source: RunSource,
        recording: Recording,
    ) -> Journal:
        """The journal with all trials that are already known, and those who want the new ones."""
        resuming.adopt(journal, accepted.stored)
        for basis in accepted.fingerprint.models.values():
            resuming.adopt(journal, self._searches.get((basis, repr(settings.tuning)), {}))
        followers: list[Follower] = []
        if task_of(settings).logs_trials_live:
            followers.append(_LiveTrials(recording))
        if settings.tuning.storage:
            prefix = journal.keep("study", study_prefix(settings, journal, source.variant))
            followers.append(_study_store(accepted.fingerprint, prefix, journal))
        return journal.followed_by(*followers)

    def _remember(
        self, settings: Experiment, accepted: CheckedExperiment, journal: Journal
    ) -> None:
        """A later variant that leaves a model's search as it is need not run it again."""
        models = accepted.fingerprint.models
        for log in searches_in(journal):
            if log.label in models and not settings.tuning.study:
                key = models[log.label], repr(settings.tuning)
                self._searches.setdefault(key, {})[log.name] = log.trials()


def _accept_from(
    source: RunSource, settings: Experiment, workspace: Workspace
) -> CheckedExperiment:
    """Accept the experiment. If a file is replaced meanwhile, a command's first one reads anew."""
    if source.grid:
        # The grid has said what its variants read.
        with withholding():
            return accept(settings, workspace, source.variant)
    is_first = not workspace.stamps
    try:
        return accept(settings, workspace)
    except ChangedFile:
        # The experiment that names this one holds rows of its own in the same database.
        if not is_first:
            raise
    warn("a file was replaced while the run read it, so all were read again")
    workspace.portfolios.close()
    workspace.stamps.clear()
    return accept(settings, workspace)


def _warn_of_differences(earlier: Mapping[str, str], tags: Mapping[str, str]) -> None:
    """Warn where a run that is repeated from MLflow did not rest on the same."""
    for kind, words in {"data": "rows", "code": "code of your own"}.items():
        tag = f"{kind}_fingerprint"
        if tag in earlier and earlier[tag] != tags.get(tag):
            warn(f"this run had other {words} than the one that it repeats, so figures may differ")


@contextmanager
def abandoning(recording: Recording) -> Iterator[None]:
    """Mark the MLflow run as failed or killed, if the block raises."""
    try:
        yield
    except BaseException as error:
        recording.abandon(error)
        raise
