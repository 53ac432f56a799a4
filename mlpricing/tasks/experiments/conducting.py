"""One experiment from end to end: check it, run those that it names, fit, write and log."""

import dataclasses
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.experiment import Experiment
from mlpricing.config.loading import resolved
from mlpricing.evaluation.execution.journal import JOURNAL, Follower, Journal
from mlpricing.evaluation.execution.studies import label_of, searches_in
from mlpricing.evaluation.execution.study_store import StudyStore
from mlpricing.models.trial import Trial
from mlpricing.progress import collecting, say, warn
from mlpricing.tasks.experiments.accepting import (
    Accepted,
    Checked,
    accept,
    linked_space,
    study_prefix,
)
from mlpricing.tasks.experiments.table import TASKS
from mlpricing.tasks.running import resuming
from mlpricing.tasks.running.common_files import (
    LEADERBOARD,
    TRIALS,
    draw_report,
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


class Conductor:
    """Runs the experiments of one command. Work that two of them share is done once."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._linked: dict[str, tuple[Path, Finished]] = {}
        self._searches: dict[tuple[str, str], dict[str, list[Trial]]] = {}

    def conduct(
        self,
        settings: Experiment,
        workspace: Workspace,
        standing: Standing,
        checked: Checked | None = None,
    ) -> Finished:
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
        receipt = Receipt.of(
            settings.name, recording, self._recorder.uri, findings.headline, warned
        )
        receipt.save(workspace.folder)
        journal.save(workspace.folder / JOURNAL)
        return Finished(findings, leaderboard, recording, receipt)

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
            inner = linked_space(workspace, name)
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
            prefix = journal.keep("study", study_prefix(settings, journal, standing.variant))
            followers.append(StudyStore(uri, prefix, accepted.bases, journal))
        return journal.followed_by(*followers)

    def _remember(self, settings: Experiment, accepted: Accepted, journal: Journal) -> None:
        """A later variant that leaves a model's search as it is need not run it again."""
        for log in searches_in(journal):
            if log.label in accepted.bases and not settings.tuning.study:
                key = accepted.bases[log.label], repr(settings.tuning)
                self._searches.setdefault(key, {})[log.name] = log.trials()


def _write(
    settings: Experiment, findings: Findings, workspace: Workspace, recording: Recording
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
