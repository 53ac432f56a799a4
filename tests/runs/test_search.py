import dataclasses
import math
import statistics

import optuna
import pandas as pd
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

import mlpricing
from mlpricing.config.tuning import Tuning
from mlpricing.evaluation.search.algorithms import check_algorithms
from mlpricing.evaluation.search.batches import search
from mlpricing.evaluation.search.journal import Journal
from mlpricing.evaluation.search.studies import SearchLog

SPACE = {"x": FloatDistribution(-3, 3), "depth": IntDistribution(1, 3)}
FOLDS = 6


def searched(journal=None, space=SPACE, **keys):
    """The trials of a search of a bowl, and the numbers of those that were run."""
    ran = []

    def run_batch(batch, prune):
        ran.extend(trial.number for trial in batch)
        losses, going = [[] for _ in batch], range(len(batch))
        for fold in range(FOLDS):
            for at in going:
                params = batch[at].params
                losses[at].append((params["x"] - 1) ** 2 + params["depth"] + math.sin(fold))
            going = [at for at in going if not prune(at, losses[at][-1]) or fold == FOLDS - 1]
        return [
            dataclasses.replace(trial, value=sum(own) / FOLDS, fold_values=own)
            if at in going
            else dataclasses.replace(trial, state="pruned", fold_values=own)
            for at, (trial, own) in enumerate(zip(batch, losses, strict=True))
        ]

    return search("bowl", space, run_batch, Tuning(**keys), 3, journal=journal), ran


def test_a_named_sampler_draws_what_optuna_alone_draws():
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=3))
    trials, _ = searched(trials=6, sampler="RandomSampler")
    assert [trial.params for trial in trials] == [study.ask(SPACE).params for _ in trials]


@pytest.mark.parametrize("sampler", ["grid", "brute_force"])
def test_a_grid_sampler_tries_each_combination_once(sampler):
    trials, _ = searched(trials=99, sampler=sampler, pruner="none")
    tried = sorted((trial.params["x"], trial.params["depth"]) for trial in trials)
    assert tried == [(x, depth) for x in (-3, -1.5, 0, 1.5, 3) for depth in (1, 2, 3)]
    assert {trial.state for trial in trials} == {"complete"}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"sampler": "qmc", "pruner": "median"},
        {"sampler": {"name": "nsgaii", "params": {"population_size": 4}}, "pruner": "hyperband"},
        {"sampler": "random", "pruner": "successive_halving", "batch": 3},
        {"pruner": "wilcoxon"},
        {"pruner": {"name": "threshold", "params": {"upper": 6}}},
        {"pruner": {"name": "patient", "params": {"patience": 0}}},
    ],
)
def test_a_continued_search_repeats_nothing_and_ends_as_an_unbroken_one(keys):
    journal = Journal()
    searched(journal, trials=13, **keys)
    continued, ran = searched(journal, trials=24, **keys)
    assert ran == list(range(13, 24))
    assert continued == searched(trials=24, **keys)[0]
    assert {trial.state for trial in continued} == {"complete", "pruned"}


def test_another_sampler_goes_on_from_the_trials_as_they_are():
    journal = Journal()
    first, _ = searched(journal, trials=6, sampler="qmc")
    trials, ran = searched(journal, trials=12)
    assert (trials[:6], ran) == (first, list(range(6, 12)))
    assert [t.params for t in SearchLog(journal, "bowl").study().trials] == [
        t.params for t in trials
    ]


def test_choices_of_mixed_types_survive_the_journal():
    journal, space = Journal(), SPACE | {"kind": CategoricalDistribution([None, "a", 2.5, True])}
    trials, _ = searched(journal, space, trials=8)
    assert searched(journal, space, trials=8) == (trials, [])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"sampler": "rando"}, "Did you mean 'random'"),
        ({"pruner": "percentile"}, "tuning.pruner: PercentilePruner: .*percentile"),
        ({"pruner": {"name": "median", "params": {"n_warmup_steps": -1}}}, "cannot be negative"),
        ({"study": "mine"}, "needs `storage`"),
    ],
)
def test_a_wrong_sampler_or_pruner_is_named(keys, cause):
    with pytest.raises(ValueError, match=cause):
        check_algorithms(Tuning(**keys))


def test_a_stored_study_continues_but_only_on_the_same_rows(
    tmp_path, simulated_members, small_experiment, outcome
):
    rows, storage = simulated_members(400), f"sqlite:///{tmp_path}/studies.db"
    stored = {"tuning.storage": storage, "tuning.study": "mine"}

    def run(out, trials, overrides=stored, data=rows, resume=False):
        given, budget = small_experiment(name="stored"), {"tuning.trials": trials}
        return mlpricing.run(
            given, tmp_path / out, overrides | budget, data=data, workers=1, resume=resume
        )

    first, second = run("first", 3).trials, run("second", 6)
    # A trial that ran again would have other seconds.
    pd.testing.assert_frame_equal(second.trials[:3], first)
    study = optuna.load_study(study_name="mine/glm", storage=storage)
    assert [t.params for t in study.trials] == [t.params for t in second.study("glm").trials]
    assert len(study.trials) == 6
    with pytest.raises(mlpricing.InputError, match="scored on other data"):
        run("third", 9, data=rows[1:])

    first = run("resumed", 3, {}).trials
    resumed = run("resumed", 6, {}, resume=True)
    pd.testing.assert_frame_equal(resumed.trials[:3], first)
    assert outcome(resumed.folder) == outcome(second.folder)
    fewer = run("resumed", 3, {}, resume=True).trials
    assert fewer["value"].tolist() == first["value"].tolist()


def test_a_pruner_judges_new_trials_by_the_same_fold_of_another_samplers():
    journal = Journal()
    searched(journal, trials=8, sampler="random", pruner="median")
    trials, _ = searched(journal, trials=24, sampler="qmc", pruner="median")
    for trial in trials[8:]:
        before = trials[: trial.number - trial.number % 4]
        median = statistics.median(t.fold_values[0] for t in before if t.state == "complete")
        assert (len(trial.fold_values) == 1) == (trial.fold_values[0] > median)


@pytest.mark.parametrize("sampler", ["grid", "brute_force"])
def test_a_grid_sampler_adds_just_the_combinations_that_a_study_lacks(sampler):
    journal, space = Journal(), SPACE | {"x": CategoricalDistribution([-1, 0, 1])}
    first, _ = searched(journal, space, trials=4, sampler="random", pruner="none")
    trials, ran = searched(journal, space, trials=40, sampler=sampler, pruner="none")
    tried = [(trial.params["x"], trial.params["depth"]) for trial in trials]
    assert trials[:4] == first and len(set(tried)) == 9
    assert len(ran) == 9 - len(set(tried[:4]))
    assert searched(journal, space, trials=40, sampler=sampler, pruner="none") == (trials, [])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"sampler": "nsgaii"}, "first 52 trials at random.*`population_size`"),
        ({"batch": 32}, "`tpe` draws its first 32"),
        ({"sampler": "grid", "trials": 10}, "15 combinations"),
    ],
)
def test_a_sampler_that_would_only_draw_at_random_is_warned_of(keys, words):
    with pytest.warns(mlpricing.PricingWarning, match=words):
        searched(**keys)


def test_a_pruner_that_stops_every_trial_is_named(tmp_path, simulated_members, small_experiment):
    pruner = {"name": "threshold", "params": {"upper": 0.001}}
    given = small_experiment(tuning={"trials": 2, "pruner": pruner})
    with pytest.raises(mlpricing.InputError, match=r"tuning\.pruner: it stopped all 2 trials"):
        mlpricing.run(given, tmp_path / "out", data=simulated_members(300), workers=1)
