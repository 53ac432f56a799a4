from mlpricing.cli.options import TrackingUri
from mlpricing.cli.serving_options import Name


def rollback(name: Name, tracking_uri: TrackingUri = None) -> None:
    """Point production back at the version before."""
    from mlpricing.commands import rollback as task

    move = task.rollback(name, tracking_uri=tracking_uri)
    print(f"models:/{name}@production is version {move.version} again: {move.model}.")
