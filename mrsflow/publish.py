"""Writing out a processed scan: spectrum, tables, sidecars, report section and QC record."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import nibabel as nib
import numpy as np

from mrsflow.anatomy.locate import Anatomy
from mrsflow.basis import Basis
from mrsflow.flags import Flag, verdict
from mrsflow.io.atomic import write_json, write_text
from mrsflow.io.derivatives import RECORD, Outputs, stamp
from mrsflow.io.nifti import header_fields, write_image, write_scan
from mrsflow.io.tables import write_table
from mrsflow.io.text import read_json
from mrsflow.quality import NOTHING_TO_QUANTIFY, assess
from mrsflow.quantify.result import FitResult
from mrsflow.quantify.scaling import COLUMNS, Table, tabulate
from mrsflow.reports.scan_section import render_section
from mrsflow.scan import Scan
from mrsflow.settings import METHODS, Settings

_TABLE_COLUMNS = {
    "metabolite": {"Description": "A metabolite, or a sum: tNAA, tCr, tCho, Glx, GABA+."},
    "amplitude": {
        "Description": "Fitted signal of one proton at time zero, in the scan's own units.",
        "Units": "arbitrary",
    },
    "ratio_tcr": {"Description": "Molar ratio to total creatine, not corrected for relaxation."},
    "ratio_tcr_sd": {"Description": "Standard deviation of that ratio."},
    "crlb_percent": {"Description": "Standard deviation of the amplitude, as a share of it.", "Units": "%"},
    "ratio_water": {"Description": "Molar ratio to the water reference, not corrected for tissue or relaxation."},
    "molal_mmol_kg": {
        "Description": "Concentration in tissue water, corrected for tissue and relaxation.",
        "Units": "mmol/kg",
    },
}
_TIMESERIES_COLUMNS = {
    "condition": {"Description": "ON or OFF in an edited scan."},
    "frequency_hz": {
        "Description": "The transient is the aligned one times exp(i (2 pi frequency t + phase)).",
        "Units": "Hz",
    },
    "phase_deg": {"Description": "See frequency_hz.", "Units": "degrees"},
    "kept": {"Description": "1 if the transient is in the average, else 0."},
}


@dataclass(frozen=True)
class Provenance:
    sources: tuple[str, ...]
    """BIDS URIs of the input files."""
    fingerprint: str
    flags: tuple[Flag, ...] = ()
    """Findings from outside the scan's own data."""


def publish(
    outputs: Outputs,
    scan: Scan,
    basis: Basis,
    results: Sequence[FitResult],
    anatomy: Anatomy,
    settings: Settings,
    provenance: Provenance,
) -> None:
    results = sorted(results, key=lambda result: METHODS.index(result.method))
    fractions = None if anatomy.fractions is None else anatomy.fractions[0, 0, 0]
    tables = [tabulate(result, scan, fractions, settings.relaxation) for result in results]
    quality = assess(scan, results[0])
    flags = [*quality.flags, *provenance.flags, *scan.flags, *basis.flags, *anatomy.flags, *results[0].flags]
    if refusal := next((flag for flag in quality.flags if flag.code in NOTHING_TO_QUANTIFY), None):
        tables = [_blank(table, refusal.message) for table in tables]
    flags += tables[0].flags
    flags += [
        replace(flag, message=f"{result.method}: {flag.message}")
        for result in results[1:]
        for flag in result.flags
        if flag not in flags
    ]
    if settings.basis and not any(flag.code == "basis_not_used" for flag in flags):
        flags = [flag for flag in flags if flag.code not in ("sequence_assumed", "mixing_time_assumed")]

    data_hash = hashlib.sha256(scan.fids.tobytes() + repr(scan.scale).encode()).hexdigest()
    _clear_outdated(outputs, data_hash)
    common = {"Sources": provenance.sources, "Settings": settings.record(), **stamp()}
    _write_spectrum(outputs, scan, common)
    tissue = {} if fractions is None else dict(zip(("GM", "WM", "CSF"), fractions.tolist(), strict=True))
    for result, table in zip(results, tables, strict=True):
        sidecar = _TABLE_COLUMNS | {
            "Method": result.method,
            "Status": verdict(flags),
            "Basis": basis.source,
            "FitRangePpm": [round(float(limit(result.curves.ppm)), 2) for limit in (min, max)],
            "Fit": result.details,
            "Quality": quality.metrics if result is results[0] else assess(scan, result).metrics,
            "WaterReference": scan.water and scan.water.description.get("File"),
            "TissueFractions": tissue | {"Source": anatomy.source} if tissue else None,
            "MolalAssumptions": table.molal_assumptions or None,
            "NotComputed": table.missing,
            "FpcWeights": scan.description.get("FpcWeights"),
            "PreprocessedSHA256": data_hash,
        }
        for name in [f"desc-{result.method}_metabolites"] + ["metabolites"] * (result is results[0]):
            write_table(outputs.path(f"{name}.tsv"), COLUMNS, table.rows)
            write_json(outputs.path(f"{name}.json"), sidecar | common)
    if anatomy.mask is not None:
        write_image(
            outputs.path("desc-voxel_mask.nii.gz"),
            nib.Nifti1Image(anatomy.mask.astype(np.float32), anatomy.mask_affine),
        )
        write_json(
            outputs.path("desc-voxel_mask.json"),
            {"Description": "Share of each T1w voxel inside the MRS voxel."} | common,
        )
    write_text(outputs.report_section, render_section(scan, basis, results, tables, quality, anatomy))
    outputs.write_record(
        flags,
        **quality.metrics,
        **{f"fraction_{name.lower()}": value for name, value in tissue.items()},
        method=results[0].method,
        fingerprint=provenance.fingerprint,
    )


def _blank(table: Table, reason: str) -> Table:
    """Numbers fitted to noise would look like results."""
    rows = [dict.fromkeys(COLUMNS, np.nan) | {"metabolite": row["metabolite"]} for row in table.rows]
    return Table(rows, dict.fromkeys(COLUMNS[1:], reason), {}, ())


def _clear_outdated(outputs: Outputs, data_hash: str) -> None:
    """Remove an earlier run's files, but keep other methods' tables that were fitted to this very spectrum."""
    outputs.path(RECORD).unlink(missing_ok=True)
    current = set()
    for method in METHODS:
        sidecar = outputs.path(f"desc-{method}_metabolites.json")
        if sidecar.exists() and read_json(sidecar).get("PreprocessedSHA256") == data_hash:
            current |= {sidecar, sidecar.with_suffix(".tsv")}
    for path in set(outputs.existing()) - current:
        path.unlink()


def _write_spectrum(outputs: Outputs, scan: Scan, common: dict[str, Any]) -> None:
    write_scan(outputs.path("desc-preproc_svs.nii.gz"), scan)
    steps = [{"Name": step.name, "Applied": step.applied, "Details": step.detail} for step in scan.steps]
    facts = header_fields(scan) | {"PulseSequenceType": scan.acquisition.sequence} | scan.description
    write_json(outputs.path("desc-preproc_svs.json"), facts | {"Steps": steps} | common)
    log = scan.transients
    columns = (
        log.condition,
        log.frequency_hz.tolist(),
        log.phase_deg.tolist(),
        log.kept.astype(int).tolist(),
    )
    rows = [dict(zip(_TIMESERIES_COLUMNS, row, strict=True)) for row in zip(*columns, strict=True)]
    write_table(outputs.path("desc-fpc_timeseries.tsv"), list(_TIMESERIES_COLUMNS), rows)
    weights = {"FpcWeights": scan.description.get("FpcWeights")}
    write_json(outputs.path("desc-fpc_timeseries.json"), _TIMESERIES_COLUMNS | weights | common)
