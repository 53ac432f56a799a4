"""A grid: check every variant, run each as the experiment that it is, and rank them all."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.document import without
from mlpricing.config.grid import Variant, briefly_described
from mlpricing.config.loading import resolved
from mlpricing.errors import RunError
from mlpricing.evaluation.execution.journal import JOURNAL
from mlpricing.progress import collecting, say, warnings_so_far
from mlpricing.report.grid import grid_page
from mlpricing.tasks.experiments.conducting import Conductor, Standing
from mlpricing.tasks.grid_ranking import Scored, grid_leaderboard, reasons_apart
from mlpricing.tasks.grid_variants import VariantRunner, reason_of
from mlpricing.tasks.running.common_files import LEADERBOARD, VARIANTS, write_report
from mlpricing.tasks.running.output import write_csv
from mlpricing.tasks.running.receipt import Receipt
from mlpricing.tasks.running.resuming import check_grid
from mlpricing.tasks.running.workspace import Workspace
from mlpricing.tracking.recorder import Recorder


def run_grid(
    variants: Sequence[Variant],
    workspace: Workspace,
    recorder: Recorder,
    source: Path | None,
    out: Path,
) -> tuple[pd.DataFrame, Receipt, RunError | None]:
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
            scored = runner.run_all(Conductor(recorder), Standing(source, recording))
            leaderboard, headline = _write(variants, scored, runner.failures, folder)
            recording.finish(folder, {}, leaderboard["run_id"].iloc[0] or None)
        except BaseException as error:
            recording.abandon(error)
            raise
    receipt = Receipt.of(variants[0].settings.name, recording, recorder.uri, headline, warned)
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
