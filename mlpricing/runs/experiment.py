"""One experiment from end to end: check it, run those that it names, fit, write and log."""

import dataclasses
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.experiment import Experiment
from mlpricing.config.loading import load_experiment, resolved
from mlpricing.errors import InputError
from mlpricing.evaluation.search.algorithms import check_algorithms
from mlpricing.evaluation.search.journal import JOURNAL, Follower, Journal
from mlpricing.evaluation.search.studies import label_of, searches_in
from mlpricing.evaluation.search.study_store import StudyStore
from mlpricing.models.trial import Trial
from mlpricing.progress import collecting, say, silenced, warn, withholding
from mlpricing.report.output import write_csv
from mlpricing.runs import resuming
from mlpricing.runs.common_files import (
    LEADERBOARD,
    TRIALS,
    draw_report,
    file_names,
    trials_table,
    write_common,
    write_leaderboard,
)
from mlpricing.runs.summary import RunSummary
from mlpricing.tasks import TASKS, TaskInputs
from mlpricing.tasks.base import Linked, TaskResult, Workspace
from mlpricing.tracking.recorder import Recorder, Recording


@dataclass(frozen=True)
class CheckedExperiment:
    """An experiment in which nothing was refused."""

    inputs: TaskInputs
    # The experiments that it names, by their file, each with the name of its folder.
    links: Mapping[str, tuple[str, Experiment]]
    # By label, a digest of all that decides the value of that model's trials.
    bases: Mapping[str, str]
    # The trials of the stored studies that it continues, by search.
    stored: Mapping[str, Sequence[Trial]]


@dataclass(frozen=True)
class Checked:
    """An accepted experiment, with what accepting it would have said and warned of."""

    accepted: CheckedExperiment
    lines: Sequence[str]
    warnings: Sequence[str]


def check_quietly(settings: Experiment, workspace: Workspace, variant: str) -> Checked:
    with silenced(), withholding() as lines, collecting() as warned:
        return Checked(accept(settings, workspace, variant), lines, warned)


def accept(
    settings: Experiment, workspace: Workspace, variant: str | None = None
) -> CheckedExperiment:
    """Refuse all that can be refused without a fit, in the linked experiments too."""
    journal, tuning = workspace.journal, settings.tuning
    workspace = dataclasses.replace(workspace, factor_keys=resuming.is_first_release(journal))
    resuming.check_experiment(journal, settings)
    check_algorithms(tuning)
    inputs = TASKS[settings.task]().read(settings, workspace)
    resuming.check_data(journal, settings, inputs.fingerprint)
    named = {path: load_experiment(path) for path in getattr(settings, "links", ())}
    folders = file_names([linked.name for linked in named.values()])
    links = dict(zip(named, zip(folders, named.values(), strict=True), strict=True))
    behind: list[Any] = [inputs.fingerprint]
    for path, (name, linked) in links.items():
        try:
            with silenced():
                found = accept(linked, linked_space(workspace, name))
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        # A shock corrects the rows that trials are scored on. A forecast comes after them.
        behind += [resolved(linked), found.inputs.fingerprint] * (linked.task == "shock")
    bases, stored = resuming.trial_bases(settings, behind), {}
    if tuning.storage:
        store = StudyStore(tuning.storage, study_prefix(settings, journal, variant), bases, journal)
        stored = store.earlier() if tuning.study else {}
    return CheckedExperiment(inputs, links, bases, stored)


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

    source: Path | None = None
    grid: Recording | None = None
    variant: str | None = None
    swept: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class CompletedRun:
    findings: TaskResult
    leaderboard: pd.DataFrame
    recording: Recording
    receipt: RunSummary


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
        self,
        settings: Experiment,
        workspace: Workspace,
        standing: RunSource,
        checked: Checked | None = None,
    ) -> CompletedRun:
        """Write the experiment's results in the workspace's folder, and log them.

        A variant's report and logging are left to its grid, which goes on to the next meanwhile.
        """
        with collecting() as warned:
            for text in checked.warnings if checked else ():
                warn(text)
            accepted = checked.accepted if checked else accept(settings, workspace)
            resuming.take_up(workspace.journal, settings, accepted.inputs.fingerprint)
            recording = self._begin(settings, workspace.journal, standing)
            try:
                links = self._run_links(accepted, workspace, recording)
                journal = self._journal(settings, accepted, workspace.journal, standing, recording)
                ready = dataclasses.replace(workspace, links=links, journal=journal)
                findings = TASKS[settings.task]().fit(accepted.inputs, ready)
                resuming.check_corrected_data(journal, findings.tags)
                self._remember(settings, accepted, journal)
                leaderboard = _write(settings, findings, ready, recording)
                if not standing.grid:
                    draw_report(None, (findings.page, warned, workspace.folder))
                    recording.finish(workspace.folder, findings.metrics, wait=False)
                    leaderboard = await_logging(recording, leaderboard, workspace.folder)
            except BaseException as error:
                recording.abandon(error)
                raise
        receipt = RunSummary.of(
            settings.name, recording, self._recorder.uri, findings.headline, warned
        )
        receipt.save(workspace.folder)
        journal.save(workspace.folder / JOURNAL)
        return CompletedRun(findings, leaderboard, recording, receipt)

    def _begin(self, settings: Experiment, journal: Journal, standing: RunSource) -> Recording:
        return self._recorder.begin(
            resolved(settings),
            journal,
            source=standing.source,
            within=standing.grid,
            variant=standing.variant,
            swept=standing.swept,
        )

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
            links[path] = Linked(settings, finished.findings, inner.folder)
        return links

    def _journal(
        self,
        settings: Experiment,
        accepted: CheckedExperiment,
        journal: Journal,
        standing: RunSource,
        recording: Recording,
    ) -> Journal:
        """The journal with all trials that are already known, and those who want the new ones."""
        resuming.adopt(journal, accepted.stored)
        for basis in accepted.bases.values():
            resuming.adopt(journal, self._searches.get((basis, repr(settings.tuning)), {}))
        # A forecaster is tuned at every origin, and MLflow gets the last search once it is over.
        followers: list[Follower] = [_LiveTrials(recording)] if settings.task == "pricing" else []
        if uri := settings.tuning.storage:
            prefix = journal.keep("study", study_prefix(settings, journal, standing.variant))
            followers.append(StudyStore(uri, prefix, accepted.bases, journal))
        return journal.followed_by(*followers)

    def _remember(
        self, settings: Experiment, accepted: CheckedExperiment, journal: Journal
    ) -> None:
        """A later variant that leaves a model's search as it is need not run it again."""
        for log in searches_in(journal):
            if log.label in accepted.bases and not settings.tuning.study:
                key = accepted.bases[log.label], repr(settings.tuning)
                self._searches.setdefault(key, {})[log.name] = log.trials()


def _write(
    settings: Experiment, findings: TaskResult, workspace: Workspace, recording: Recording
) -> pd.DataFrame:
    """Write the files that every task has, but for the report. The leaderboard."""
    folder = workspace.folder
    write_common(settings, findings, folder)
    if len(trials := trials_table(workspace.journal)):
        write_csv(trials, folder / TRIALS)
    run_ids = recording.models(findings.models, findings.tags)
    return write_leaderboard(findings, run_ids, folder)


def await_logging(recording: Recording, leaderboard: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """The leaderboard once its `folder` is logged. If that failed, it names no runs."""
    recording.wait()
    if recording.unlogged:
        leaderboard = leaderboard.assign(run_id="")
        write_csv(leaderboard, folder / LEADERBOARD)
    return leaderboard
