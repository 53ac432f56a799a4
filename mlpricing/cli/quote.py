from pathlib import Path
from typing import Annotated

import typer


def quote(model: str, members: str, out: Annotated[Path, typer.Option()]) -> None:
    """Price the rows of a file with a saved model."""
    from mlpricing.tasks import quote as task
    from mlpricing.tasks.output import staged_file, write_csv

    with staged_file(out) as path:
        write_csv(task.quote(model, members), path)
