"""What differs on Windows and macOS, as far as Linux can show it."""

import os
import subprocess
import sys

import pytest

import mlpricing
from mlpricing.models import openmp

ON_A_MAC = """
import sys
import numpy as np
from mlpricing.models import openmp
from mlpricing.data.series.panel import Panel
from mlpricing.models.forecasters.mlp import Mlp

def forecast():
    panel = Panel.of(100 + np.arange(48) + 5 * np.sin(np.arange(48)))
    return Mlp(networks=1).fit(panel, 3).predict().table()["forecast"]

openmp._is_macos = lambda: True
apart = forecast()
assert "torch" not in sys.modules
openmp._is_macos = lambda: False
assert np.allclose(forecast(), apart, rtol=1e-6) and "torch" in sys.modules
"""


def test_on_macos_the_network_runs_in_a_process_of_its_own_with_the_same_forecast():
    done = subprocess.run([sys.executable, "-c", ON_A_MAC], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_on_macos_a_model_that_brings_pytorch_beside_lightgbm_is_warned_of(monkeypatch):
    for name in ("torch", "lightgbm"):
        monkeypatch.setitem(sys.modules, name, sys.modules.get(name, sys))
    openmp.warn_if_together()
    monkeypatch.setattr(openmp, "_is_macos", lambda: True)
    with pytest.warns(mlpricing.PricingWarning, match="OMP_NUM_THREADS=1"):
        openmp.warn_if_together()


def test_a_label_that_the_terminals_encoding_lacks_stops_no_command(project, command):
    models = "models=[{estimator: glm, label: Łódź, tune: false}]"
    words = ["run", "small.yaml", "--set", models, "--set", "report=false", "--workers", "1"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = command(*words, cwd=project, env=environment)
    assert done.returncode == 0, done.stderr
    assert r"\u0141" in done.stdout and "Output: " in done.stdout
