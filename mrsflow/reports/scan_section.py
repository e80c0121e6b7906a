"""The part of a participant's page that shows one processed scan."""

from collections.abc import Sequence

from mrsflow.anatomy.locate import Anatomy
from mrsflow.basis import Basis
from mrsflow.metabolites import SUMS
from mrsflow.quality import Quality
from mrsflow.quantify.result import FitResult
from mrsflow.quantify.scaling import Table
from mrsflow.reports import figures
from mrsflow.reports.pages import render
from mrsflow.reports.svg import png_url
from mrsflow.scan import Scan


def render_section(
    scan: Scan,
    basis: Basis,
    results: Sequence[FitResult],
    tables: Sequence[Table],
    quality: Quality,
    anatomy: Anatomy,
) -> str:
    fits = [
        {
            "method": result.method,
            "figures": figures.fit_figures(result.curves),
            "components": figures.component_figure(result.curves),
            "rows": sorted(table.rows, key=lambda row: row["metabolite"] not in SUMS),
            "missing": table.missing,
        }
        for result, table in zip(results, tables, strict=True)
    ]
    return render(
        "scan.html",
        scan=scan,
        basis=basis,
        fits=fits,
        sums=SUMS,
        metrics=quality.metrics,
        steps=list(zip(scan.steps, figures.step_figures(scan), strict=True)),
        transients=figures.transient_figures(scan),
        anatomy=anatomy,
        overlay=None if anatomy.overlay_png is None else png_url(anatomy.overlay_png.tobytes()),
    )
