"""A call of `monitor` as a run in its model's experiment."""

import math
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mlpricing import __version__
from mlpricing.tracking.runs import KIND, flattened, user_name
from mlpricing.tracking.store import experiment_id, open_client, reaching


def log_monitoring(
    uri: str,
    name: str,
    settings: Mapping[str, Any],
    metrics: Mapping[str, float],
    files: Sequence[Path],
) -> str:
    client, now = open_client(uri), int(time.time() * 1000)
    with reaching(uri):
        from mlflow.entities import Metric, Param

        tags = {KIND: "monitor", "mlpricing.version": __version__, "mlflow.user": user_name()}
        title = f"monitor {time.strftime('%Y-%m-%d %H:%M:%S')}"
        run_id = client.create_run(experiment_id(client, uri, name), now, tags, title).info.run_id
        status = "FAILED"
        try:
            client.log_batch(
                run_id,
                [Metric(key, each, now, 0) for key, each in metrics.items() if math.isfinite(each)],
                [Param(key, value) for key, value in flattened(settings).items()],
            )
            for file in files:
                client.log_artifact(run_id, str(file))
            status = "FINISHED"
        finally:
            client.set_terminated(run_id, status)
    return str(run_id)
