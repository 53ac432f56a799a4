import pytest
import yaml

from mlpricing.config.loading import load_experiment, write_experiment
from mlpricing.errors import InputError, redact

DATA = "data: {path: m.csv, exposure: 1, claims: n, cost: c, factors: {age: numeric}}\n"


def load(folder, text, overrides=()):
    (folder / "e.yaml").write_text(text)
    return load_experiment(folder / "e.yaml", overrides)


def test_paths_follow_the_file_that_names_them_and_later_files_win(tmp_path):
    (tmp_path / "conf").mkdir()
    (tmp_path / "conf/base.yaml").write_text(
        f"{DATA}tuning: {{trials: 3, timeout: 9}}\nsplit: {{fraction: 0.5}}"
    )
    text = "name: a\nextends: [conf/base.yaml]\ntuning: {trials: 4}\nsplit: {column: set}"
    experiment = load(
        tmp_path, text, ["seed=7", "models=[glm]", "models.0={estimator: gbm, label: b}"]
    )
    assert experiment.data.path == str(tmp_path / "conf/m.csv")
    assert (experiment.tuning.trials, experiment.tuning.timeout, experiment.seed) == (4, 9, 7)
    assert (experiment.split.fraction, experiment.models[0].label) == (None, "b")


def test_an_override_reaches_into_a_model_given_by_name(tmp_path):
    experiment = load(tmp_path, f"name: a\n{DATA}models: [glm]", ["models.0.params.alpha=1e-3"])
    assert (experiment.models[0].estimator, experiment.models[0].params) == (
        "glm",
        {"alpha": 0.001},
    )


def test_the_resolved_experiment_loads_as_the_same(tmp_path):
    experiment = load(
        tmp_path, f"name: a\n{DATA}split: {{column: country, test: NO}}\nmatrix: {{by: [age]}}"
    )
    assert experiment.split.test == "NO"
    write_experiment(experiment, tmp_path / "resolved.yaml")
    assert load_experiment(tmp_path / "resolved.yaml") == experiment


@pytest.mark.parametrize("level", ["1e3", "08", "010", "yes", "1_0"])
def test_text_that_looks_like_a_number_survives_writing(tmp_path, level):
    experiment = load(tmp_path, f"name: a\n{DATA}split: {{column: c, test: '{level}'}}")
    write_experiment(experiment, tmp_path / "resolved.yaml")
    assert load_experiment(tmp_path / "resolved.yaml").split.test == level


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tunning: {}", "unknown key 'tunning'. Did you mean 'tuning'"),
        ("tuning: {trails: 3}", "tuning: unknown key 'trails'. Did you mean 'trials'"),
        ("tuning: {trials: many}", "tuning.trials: should be a valid integer"),
        ("task: forcast", "Did you mean 'forecast'"),
        ("models: [glm, glm]", "two models are labelled 'glm'"),
        ("models: [{estimator: glm, label: ../up}]", "cannot name a folder"),
        ("matrix: {by: [aeg]}", "'aeg' is not one of data.factors. Did you mean 'age'"),
        ("split: {fraction: 0.1, column: a}", "only one of"),
        ("seed: 1\nseed: 2", "line 4 repeats the key 'seed'"),
        ("seed: [1", "line 3: not valid YAML"),
        ("seed: !!python/object/apply:print [1]", "not valid YAML"),
        ("extends: [absent.yaml]", "absent.yaml: cannot read"),
    ],
)
def test_a_fault_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, f"name: a\n{DATA}{text}")


def test_every_example_and_fragment_loads(root, tmp_path):
    for path in (root / "experiments").rglob("*.yaml"):
        assert load_experiment(path).name == yaml.safe_load(path.read_text())["name"]
    plain = load(tmp_path, f"name: a\n{DATA}")
    for path in (root / "conf").glob("*.yaml"):
        assert load(tmp_path, f"name: a\n{DATA}extends: ['{path}']") != plain


@pytest.mark.parametrize(
    "uri",
    [
        "postgresql://u:s3cr@t@db:5432/x",
        "http://u:s3cr%40t@h",
        "postgresql://db/x?password=s3cret&a=1",
    ],
)
def test_passwords_are_hidden(uri):
    assert "s3cr" not in redact(f"cannot open '{uri}': refused")
    assert (
        redact("http://host:5000/a and me@example.org") == "http://host:5000/a and me@example.org"
    )
