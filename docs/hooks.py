"""Fill the site's two pages of reference from the code. MkDocs calls this."""

import typer

import mlpricing
from mlpricing.cli.main import app

# What the functions return, by the name that the docstrings use for it.
RESULTS = (
    "mlpricing.commands.result.RunResult",
    "mlpricing.scoring.model.PricingModel",
    "mlpricing.commands.promote.Promotion",
    "mlpricing.commands.monitor.Monitoring",
)
ESTIMATOR_METHODS = ("fit", "predict", "score", "save", "load", "learn", "estimate")


def public_names() -> str:
    entries = []
    for name in mlpricing.__all__:
        found = getattr(mlpricing, name)
        members = {
            "PricingEstimator": list(ESTIMATOR_METHODS),
            "Forecaster": ["fit", "predict"],
        }.get(name, False)
        options = f"    options: {{members: {members}, inherited_members: {bool(members)}}}"
        entries.append(f"::: {found.__module__}.{found.__name__}\n{options}")
    return "\n\n".join([*entries, *(f"::: {path}" for path in RESULTS)])


def commands() -> str:
    entries = []
    for name, command in typer.main.get_command(app).commands.items():
        context = command.make_context(f"mlpricing {name}", [], resilient_parsing=True)
        entries.append(f"## {name}\n\n```text\n{command.get_help(context)}\n```")
    return "\n\n".join(entries)


def on_page_markdown(markdown: str, **_: object) -> str:
    for marker, fill in (("<!-- public names -->", public_names), ("<!-- commands -->", commands)):
        if marker in markdown:
            markdown = markdown.replace(marker, fill())
    return markdown
