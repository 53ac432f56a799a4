"""Every public name has a full docstring, and every example in the package runs as written."""

import doctest
import importlib
import inspect
from pathlib import Path

import pytest

import mlpricing

PACKAGE = Path(mlpricing.__file__).parent
WITH_EXAMPLES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", mlpricing.__all__)
def test_a_public_name_describes_its_parameters_and_has_an_example(name):
    found = getattr(mlpricing, name)
    text = inspect.cleandoc(found.__doc__)
    assert ">>> " in text
    if inspect.isfunction(found) or "__init__" in vars(found):
        heads = [line.split(" : ")[0] for line in text.splitlines() if not line.startswith(" ")]
        described = {word.strip("* ") for head in heads for word in head.split(",")}
        assert set(inspect.signature(found).parameters) <= described


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run_in_an_empty_folder(module, tmp_path, monkeypatch):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    for found in doctest.DocTestFinder().find(importlib.import_module(module), globs={}):
        if found.examples:
            (tmp_path / found.name).mkdir()
            monkeypatch.chdir(tmp_path / found.name)
            runner.run(found)
    assert runner.tries and not runner.failures
