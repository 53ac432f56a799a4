"""All that can be refused in an experiment without a fit."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mlpricing.config.experiment import Experiment
from mlpricing.config.loading import load_experiment, resolved
from mlpricing.errors import InputError
from mlpricing.evaluation.execution.algorithms import check_algorithms
from mlpricing.evaluation.execution.journal import Journal
from mlpricing.evaluation.execution.study_store import StudyStore
from mlpricing.models.trial import Trial
from mlpricing.progress import collecting, silenced, withholding
from mlpricing.tasks.experiments.table import TASKS, TaskInputs
from mlpricing.tasks.running import resuming
from mlpricing.tasks.running.common_files import (
    file_names,
)
from mlpricing.tasks.running.workspace import Workspace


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
class Checked:
    """An accepted experiment, with what accepting it would have said and warned of."""

    accepted: Accepted
    lines: Sequence[str]
    warnings: Sequence[str]


def check_quietly(settings: Experiment, workspace: Workspace, variant: str) -> Checked:
    with silenced(), withholding() as lines, collecting() as warned:
        return Checked(accept(settings, workspace, variant), lines, warned)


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
                found = accept(linked, linked_space(workspace, name))
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        # A shock corrects the rows that trials are scored on. A forecast comes after them.
        behind += [resolved(linked), found.inputs.fingerprint] * (linked.task == "shock")
    bases, stored = resuming.trial_bases(settings, behind), {}
    if tuning.storage:
        store = StudyStore(tuning.storage, study_prefix(settings, journal, variant), bases, journal)
        stored = store.earlier() if tuning.study else {}
    return Accepted(inputs, links, bases, stored)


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
