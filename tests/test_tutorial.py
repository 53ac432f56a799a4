"""docs/tutorial.md is run as it is written, and prints what it shows."""

import contextlib
import math
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

NUMBER = r"(\d+(?:,\d{3})*(?:\.\d+)?)"


def agrees(shown, printed):
    """Another processor may move the last digits of a fit, and with them the columns' widths."""
    texts, others = (re.split(NUMBER, " ".join(line.split())) for line in (shown, printed))
    if "…" in shown:
        pattern = ".*".join(re.escape(" ".join(part.split())) for part in shown.split("…"))
        return re.fullmatch(pattern, "".join(others)) is not None
    numbers = ([float(each.replace(",", "")) for each in own[1::2]] for own in (texts, others))
    return texts[::2] == others[::2] and all(
        math.isclose(one, other, rel_tol=0.03, abs_tol=0.05)
        for one, other in zip(*numbers, strict=True)
    )


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_tutorial_runs_in_an_empty_folder(root, tmp_path):
    blocks = re.findall(r"```(sh|text)\n(.*?)```", (root / "docs/tutorial.md").read_text(), re.S)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    script = "".join(text for kind, text in blocks if kind == "sh").replace("5001", str(port))
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    del environment["MLFLOW_TRACKING_URI"]
    (tmp_path / "empty").mkdir()
    with (tmp_path / "printed").open("w") as log:
        shell = subprocess.Popen(
            ["bash", "-e", "-c", script.replace(" &\n", " >server.log 2>&1 &\n")],
            cwd=tmp_path / "empty",
            env=environment | {"no_proxy": "127.0.0.1"},
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            shell.wait(900)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    printed = (tmp_path / "printed").read_text()
    assert shell.returncode == 0, printed
    assert "Warning" not in printed
    lines = iter(printed.splitlines())
    for shown in (line for kind, text in blocks if kind == "text" for line in text.splitlines()):
        assert any(agrees(shown, line) for line in lines), f"{shown}\n\n{printed}"
