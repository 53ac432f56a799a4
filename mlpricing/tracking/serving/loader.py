"""What MLflow calls to load a saved model. Each model carries this file as its package's root.

mlpricing itself never runs a model's copy of it.
"""

import json
import pkgutil
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

# The folder, beside this package, of whatever a model brings that has to keep its own name.
BROUGHT = "brought"


def _load_pyfunc(folder: str) -> Any:
    """The model in `folder`, from an installed mlpricing that can read it or from its own code."""
    scoring = import_module(".scoring", __name__)
    format_needed = json.loads(Path(folder, "model.json").read_bytes())["format"]
    brought = str(Path(__file__).parents[1] / BROUGHT)
    if brought not in sys.path:
        # Last, so that nothing which is installed is hidden.
        sys.path.append(brought)
    try:
        is_readable = format_needed <= import_module("mlpricing.scoring.storage").FORMAT
    except ImportError:
        is_readable = False
    if is_readable:
        return import_module("mlpricing.tracking.served")._load_pyfunc(folder)
    # A later model may share this package, when the archive that it came from is gone.
    for module in pkgutil.walk_packages(scoring.__path__, f"{scoring.__name__}."):
        import_module(module.name)
    model = import_module(".scoring.model", __name__).PricingModel.load(Path(folder))
    return import_module(".tracking.serving.answers", __name__).ServedPrices(model)
