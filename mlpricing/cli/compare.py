from mlpricing.cli.options import TrackingUri
from mlpricing.cli.serving_options import Name


def compare(name: Name, tracking_uri: TrackingUri = None) -> None:
    """Rank the models of all an experiment's runs, and show which share data and folds."""
    from mlpricing.cli.terminal import table_text
    from mlpricing.tasks import compare as task

    table = task.compare(name, tracking_uri=tracking_uri)
    serving = table.pop("production")
    table["model"] = table["model"].mask(serving, table["model"] + " *")
    print(table_text(table.dropna(axis=1, how="all").rename(columns={"run_id": "run"})))
    if table["folds"].nunique() == table["data"].nunique() == 1:
        print("\nAll were scored on the same data and folds.")
    else:
        print("\nRuns with the same letter share those data or folds.")
    if serving.any():
        print("* is in production.")
