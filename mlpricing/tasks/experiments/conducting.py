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
from mlpricing.evaluation.execution.algorithms import check_algorithms
from mlpricing.evaluation.execution.journal import JOURNAL, Follower, Journal
from mlpricing.evaluation.execution.studies import label_of, searches_in
from mlpricing.evaluation.execution.study_store import StudyStore
from mlpricing.models.trial import Trial
from mlpricing.progress import collecting, say, silenced, withholding
from mlpricing.tasks.experiments.table import TASKS, TaskInputs
from mlpricing.tasks.running import resuming
from mlpricing.tasks.running.common_files import (
    LEADERBOARD,
    TRIALS,
    file_names,
    trials_table,
    write_common,
    write_leaderboard,
)
from mlpricing.tasks.running.output import write_csv
from mlpricing.tasks.running.receipt import Receipt
from mlpricing.tasks.running.workspace import Findings, Linked, Workspace
from mlpricing.tracking.recorder import Recorder, Recording


@dataclass(frozen=True)
class Standing:
    """Where an experiment comes from: its file, and its place in a grid if it is a variant."""

    source: Path | None = None
    grid: Recording | None = None
    variant: str | None = None
    swept: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Accepted:
    """An experiment in which nothing was refused."""

    inputs: TaskInputs
    # The experiments that it names, by their file, each with the name of its folder.
    links: Mapping[str, tuple[str, Experiment]]
    # By label, a digest of all that decides the value of that model's trials.
    bases: Mapping[str, str]
    # The trials of the stored studies that it continues, by search.
    stored: Mapping[str, Sequence[Trial]]


@dataclass(frozen=True)
class Finished:
    findings: Findings
    leaderboard: pd.DataFrame
    recording: Recording
    receipt: Receipt


@dataclass(frozen=True)
class _LiveTrials:
    recording: Recording

    def follow(self, search: str, trials: Sequence[Trial]) -> None:
        self.recording.trials(label_of(search), trials)


def accept(settings: Experiment, workspace: Workspace, variant: str | None = None) -> Accepted:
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
                found = accept(linked, _linked_space(workspace, name))
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        # A shock corrects the rows that trials are scored on. A forecast comes after them.
        behind += [resolved(linked), found.inputs.fingerprint] * (linked.task == "shock")
    bases, stored = resuming.trial_bases(settings, behind), {}
    if tuning.storage:
        store = StudyStore(
            tuning.storage, _study_prefix(settings, journal, variant), bases, journal
        )
        stored = store.earlier() if tuning.study else {}
    return Accepted(inputs, links, bases, stored)


class Conductor:
    """Runs the experiments of one command. Work that two of them share is done once."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._said: list[list[str]] = []
        self._linked: dict[str, tuple[Path, Finished]] = {}
        self._searches: dict[tuple[str, str], dict[str, list[Trial]]] = {}

    def conduct(self, settings: Experiment, workspace: Workspace, standing: Standing) -> Finished:
        """Write the experiment's results in the workspace's folder, and log them.

        A variant's are still being logged when this returns, so that the next can begin.
        """
        with collecting() as warned:
            accepted = self._accept(settings, workspace, standing.variant)
            resuming.take_up(workspace.journal, settings, accepted.inputs.fingerprint)
            recording = self._begin(settings, workspace.journal, standing)
            try:
                links = self._run_links(accepted, workspace, recording)
                journal = self._journal(settings, accepted, workspace.journal, standing, recording)
                ready = dataclasses.replace(workspace, links=links, journal=journal)
                findings = TASKS[settings.task]().fit(accepted.inputs, ready)
                resuming.check_corrected_data(journal, findings.tags)
                self._remember(settings, accepted, journal)
                leaderboard = _publish(settings, findings, ready, recording)
                if not standing.grid:
                    leaderboard = await_logging(recording, leaderboard, workspace.folder)
            except BaseException as error:
                recording.abandon(error)
                raise
        receipt = Receipt.of(
            settings.name, recording, self._recorder.uri, findings.headline, warned
        )
        receipt.save(workspace.folder)
        journal.save(workspace.folder / JOURNAL)
        return Finished(findings, leaderboard, recording, receipt)

    def _accept(self, settings: Experiment, workspace: Workspace, variant: str | None) -> Accepted:
        """What a variant says of its data is left out where an earlier one has said the same."""
        if variant is None:
            return accept(settings, workspace)
        with withholding() as lines:
            accepted = accept(settings, workspace, variant)
        if lines and lines not in self._said:
            self._said.append(lines)
            say("\n".join(lines))
        return accepted

    def _begin(self, settings: Experiment, journal: Journal, standing: Standing) -> Recording:
        return self._recorder.begin(
            resolved(settings),
            journal,
            source=standing.source,
            within=standing.grid,
            variant=standing.variant,
            swept=standing.swept,
        )

    def _run_links(
        self, accepted: Accepted, workspace: Workspace, recording: Recording
    ) -> dict[str, Linked[Any]]:
        links = {}
        for path, (name, settings) in accepted.links.items():
            inner = _linked_space(workspace, name)
            if path in self._linked and self._linked[path][0].exists():
                shutil.copytree(self._linked[path][0], inner.folder)
            else:
                say(f"Running the linked experiment {settings.name}")
                inner.folder.mkdir(parents=True)
                self._linked[path] = (
                    inner.folder,
                    self.conduct(settings, inner, Standing(Path(path))),
                )
            finished = self._linked[path][1]
            recording.link(finished.recording)
            links[path] = Linked(settings, finished.findings, inner.folder)
        return links

    def _journal(
        self,
        settings: Experiment,
        accepted: Accepted,
        journal: Journal,
        standing: Standing,
        recording: Recording,
    ) -> Journal:
        """The journal with all trials that are already known, and those who want the new ones."""
        resuming.adopt(journal, accepted.stored)
        for basis in accepted.bases.values():
            resuming.adopt(journal, self._searches.get((basis, repr(settings.tuning)), {}))
        # A forecaster is tuned at every origin, and MLflow gets the last search once it is over.
        followers: list[Follower] = [_LiveTrials(recording)] if settings.task == "pricing" else []
        if uri := settings.tuning.storage:
            prefix = journal.keep("study", _study_prefix(settings, journal, standing.variant))
            followers.append(StudyStore(uri, prefix, accepted.bases, journal))
        return journal.followed_by(*followers)

    def _remember(self, settings: Experiment, accepted: Accepted, journal: Journal) -> None:
        """A later variant that leaves a model's search as it is need not run it again."""
        for log in searches_in(journal):
            if log.label in accepted.bases and not settings.tuning.study:
                key = accepted.bases[log.label], repr(settings.tuning)
                self._searches.setdefault(key, {})[log.name] = log.trials()


def _publish(
    settings: Experiment, findings: Findings, workspace: Workspace, recording: Recording
) -> pd.DataFrame:
    """Write the files that every task has, and start to log the folder. The leaderboard."""
    folder = workspace.folder
    write_common(settings, findings, folder)
    if len(trials := trials_table(workspace.journal)):
        write_csv(trials, folder / TRIALS)
    run_ids = recording.models(findings.models, findings.tags)
    leaderboard = write_leaderboard(findings, run_ids, folder)
    recording.finish(folder, findings.metrics, wait=False)
    return leaderboard


def await_logging(recording: Recording, leaderboard: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """The leaderboard once its `folder` is logged. If that failed, it names no runs."""
    recording.wait()
    if recording.unlogged:
        leaderboard = leaderboard.assign(run_id="")
        write_csv(leaderboard, folder / LEADERBOARD)
    return leaderboard


def _linked_space(workspace: Workspace, name: str) -> Workspace:
    journal = workspace.journal.within(f"linked/{name}")
    return dataclasses.replace(
        workspace, folder=workspace.folder / "linked" / name, journal=journal
    )


def _study_prefix(settings: Experiment, journal: Journal, variant: str | None) -> str:
    """What the names of the run's stored studies begin with. Unless named, they are its own."""
    if settings.tuning.study:
        return "".join(f"{part}/" for part in (settings.tuning.study, variant) if part)
    return journal.recall("study") or f"{settings.name}/{os.urandom(4).hex()}/"
