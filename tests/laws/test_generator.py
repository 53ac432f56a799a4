"""The generator against the schema: no key that can move a price escapes the laws."""

import fnmatch
import runpy

import pytest
from laws import draws

from mlpricing.config.loading import load_experiment
from mlpricing.config.pricing import PricingExperiment

# Each key that is not drawn, with the reason. `*` stands for any characters.
NOT_DRAWN = {
    "task": "the laws are those of pricing",
    "tuning.timeout": "the result then depends on the machine's speed",
    "tuning.storage": "the law `afresh` sets it",
    "tuning.study": "the law `afresh` sets it",
    "tuning.*.params": "they are handed to Optuna as they are",
    "models.N.search.NAME.step": "it is handed to Optuna as it is",
    "*.format": "it settles how text is read, which tests/data/reading covers",
    "data.max_set_aside": "it refuses a run, and moves no price",
    "data.cells": "rows of many members have no history, claim lines or stray member to restate",
    "data.year_starts": "it renames the periods, as tests/data/accounting/test_times.py shows",
    "data.exposure.prorate": "it is for cost without dates on trimmed rows, which no law restates",
    "data.claims_file.since": "it bounds a study without periods, and the laws need periods",
    "data.claims_file.until": "it bounds a study without periods, and the laws need periods",
    "data.claims_file.period": "it renames a column of lines without dates",
    "data.claims_file.keep_duplicates": "it says what a claim is, which no law restates",
    "data.claims_file.totals": "it says what a claim is, which no law restates",
    "data.factors.NAME.kind": "it is the long form of `numeric` and `categorical`",
    "data.factors.NAME.at": "one day for all years' ages would itself know the future",
    "data.where.NAME.to": "it is `below` with its bound kept",
    "data.claims_file.where.NAME.*": "a range is that of `data.where`",
    "data.history.codes.period": "it renames a column of codes without dates",
    "data.known_until": "the law `no_future_in_prices` sets it",
    "data.segments.NAME.*": "they shape a table, and segments move no price",
    "models.N.own_factors": "a `column` model sets it",
    "backtest*": "it scores other fits, which `data.known_until` cuts off",
    "tags": "they move no price",
    "report": "it moves no price",
    "*.forecast": "another experiment gives the number, and the number is drawn",
    "*_factors.NAME.totals": "another experiment gives the number, and the number is drawn",
    "shock.experiment": "another experiment gives the effects, and the effects are drawn",
}


def keys_in(value, path=()):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield (*path, str(key))
            yield from keys_in(inner, (*path, str(key)))
    if isinstance(value, list):
        for inner in value:
            yield from keys_in(inner, path)


def is_instance(drawn, key):
    steps = [step for step in key.split(".") if step != "N"]
    pairs = zip(steps, drawn, strict=False)
    return len(steps) == len(drawn) and all(step in ("NAME", own) for step, own in pairs)


@pytest.fixture(scope="module")
def drawn():
    return [draws.draw(seed, members=40) for seed in range(100)]


def test_every_key_is_drawn_or_has_its_reason(root, drawn):
    rows = runpy.run_path(root / "docs/write_keys.py")["rows"]
    schema = {key for key, _, _ in rows(PricingExperiment.model_fields)}
    used = {key for each in drawn for key in keys_in(draws.experiment(each))}
    unused = {key for key in schema if not any(is_instance(own, key) for own in used)}
    reasons = {pattern: fnmatch.filter(unused, pattern) for pattern in NOT_DRAWN}
    assert sorted(unused.difference(*reasons.values())) == []
    assert [pattern for pattern, keys in reasons.items() if not keys] == []


def test_every_value_of_every_option_is_drawn_and_valid(drawn):
    for name, values in draws.OPTIONS.items():
        assert {each[name] for each in drawn} == set(values), name
    for each in drawn[::5]:
        assert load_experiment(draws.experiment(each)).seed == each.seed


def test_a_seed_fixes_the_draw():
    first, second = draws.draw(5, members=40), draws.draw(5, members=40)
    assert first.options == second.options
    assert first.book.lines.equals(second.book.lines)
