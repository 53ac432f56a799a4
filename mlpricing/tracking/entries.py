"""Tags, parameters and metrics, in the form that MLflow accepts."""

import getpass
import math
import re
import time
from collections.abc import Iterable, Mapping
from typing import Any

from mlpricing import __version__
from mlpricing.config.document import dotted
from mlpricing.errors import redact

# The tag that tells a `grid`, a `sweep`, a `model`, a `trial` and a `monitor` apart.
KIND = "mlpricing.kind"
PARENT = "mlflow.parentRunId"


def create_run(
    client: Any, experiment_id: str, name: str, tags: Mapping[str, str], start: int | None = None
) -> str:
    everything = {"mlpricing.version": __version__, "mlflow.user": user_name(), **tags}
    return str(client.create_run(experiment_id, start or now(), everything, name).info.run_id)


def log(
    client: Any,
    run_id: str,
    metrics: Iterable[Any] = (),
    params: Mapping[str, Any] | None = None,
    tags: Mapping[str, str] | None = None,
) -> None:
    """One batch. `metrics` come from `figures` and `curve`, and `params` may be nested."""
    from mlflow.entities import Param, RunTag

    client.log_batch(
        run_id,
        list(metrics),
        [Param(name, value) for name, value in flattened(params or {}).items()],
        [RunTag(name, value) for name, value in (tags or {}).items()],
    )


def figures(values: Mapping[str, float], step: int = 0, **lineage: str) -> list[Any]:
    """The figures that exist, as metrics. `lineage` names their logged model and dataset."""
    from mlflow.entities import Metric

    return [
        Metric(_key(name), float(value), now(), step, **lineage)
        for name, value in values.items()
        if math.isfinite(value)
    ]


def curve(name: str, values: Iterable[float]) -> list[Any]:
    """A metric with steps, from 1."""
    return [point for step, value in enumerate(values, 1) for point in figures({name: value}, step)]


def flattened(values: Mapping[Any, Any]) -> dict[str, str]:
    """Nested settings as MLflow parameters: keys that it accepts, and no passwords."""
    flat: dict[str, str] = {}
    for name, value in dotted(values).items():
        key = ".".join(map(_key, name.split(".")))[:240]
        # Names that differ only in characters that MLflow refuses stay apart.
        flat[f"{key}_{len(flat)}" if key in flat else key] = redact(value)[:6000]
    return flat


def user_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "unknown"


def now() -> int:
    """Milliseconds since 1970."""
    return int(time.time() * 1000)


def _key(name: str) -> str:
    return re.sub(r"[^\w\- ]", "_", name) or "_"
