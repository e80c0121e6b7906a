"""The pages of an output folder, put together from whatever scans any run has left in it."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from mrsflow import __version__
from mrsflow.io.atomic import write_text
from mrsflow.io.derivatives import NOT_PROCESSED, records


def _number(value: float | None, form: str = ".3g") -> str:
    return format(value, form) if value is not None and math.isfinite(value) else "n/a"


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("mrsflow", "data/templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number
    environment.globals["version"] = __version__
    return environment


def render(template: str, **content: Any) -> str:
    return _templates().get_template(template).render(content)


def write_pages(root: Path, participants: Iterable[str], problems: Sequence[str] = ()) -> None:
    """Write the pages of ``participants``, and the index of all. ``problems`` are files that were passed over."""
    (root / "logs").mkdir(exist_ok=True)
    # Two runs may share the folder; the later of them to hold the lock sees the scans of both.
    with FileLock(root / "logs" / ".pages.lock"):
        scans = list(records(root))
        for participant in participants:
            own = [
                (outputs.stem, record, _section(outputs.report_section))
                for outputs, record in scans
                if outputs.participant == participant
            ]
            write_text(root / f"{participant}.html", render("participant.html", participant=participant, scans=own))
        failed = [
            (outputs, flag["message"])
            for outputs, record in scans
            for flag in record["flags"]
            if flag["code"] == NOT_PROCESSED
        ]
        write_text(root / "index.html", render("index.html", scans=scans, failed=failed, problems=problems))


def _section(path: Path) -> Markup:
    return Markup(path.read_text("utf-8") if path.exists() else "")
