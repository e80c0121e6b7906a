"""From amplitudes to the numbers that users report: ratios to creatine and to water, and molal concentrations."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrsflow.flags import Flag
from mrsflow.quantify.molal import load_constants, molal_factors
from mrsflow.quantify.result import FitResult
from mrsflow.scan import Scan

COLUMNS = (
    "metabolite",
    "amplitude",
    "ratio_tcr",
    "ratio_tcr_sd",
    "crlb_percent",
    "ratio_water",
    "molal_mmol_kg",
)
_WATER_PROTONS = 2
# In brain the ratio is about 2e-4; relaxation at long echo times, or a phantom, can make it ten times that.
_PLAUSIBLE_RATIO = (2e-5, 5e-3)
_IMPOSSIBLY_LOW_RATIO = 1e-6
# Unsuppressed water outweighs all else in a brain about a hundred times, and in a fatty voxel still this much.
_LEAST_WATER_EXCESS = 3.0


@dataclass(frozen=True)
class Table:
    """A row a metabolite, under ``COLUMNS``; NaN where ``missing`` gives a reason."""

    rows: list[dict[str, Any]]
    missing: dict[str, str]
    molal_assumptions: dict[str, Any]
    flags: tuple[Flag, ...]


def water_amplitude(water: Scan) -> float:
    """The reference's signal at time zero, in its file's units.

    The magnitude, which eddy currents and frequency leave alone, is followed back from its early decay,
    because receivers distort the first points.
    """
    size, time_s = np.abs(water.voxels[0, 0]).astype(float), water.time_s
    start = max(int(np.searchsorted(time_s, 0.001)), 2)
    faded = np.flatnonzero(size[start:] < 0.6 * size[start : start + 4].mean())
    early = slice(
        start,
        start + int(np.clip(faded[0] if len(faded) else len(size), 6, 0.04 / water.acquisition.dwell_s + 6)),
    )
    return float(np.exp(np.polyfit(time_s[early], np.log(size[early].clip(1e-30)), 2)[-1])) * water.scale


def tabulate(
    result: FitResult, scan: Scan, fractions: np.ndarray | None = None, relaxation: Path | None = None
) -> Table:
    """Scale a single voxel's result. ``fractions`` are its shares of GM, WM and CSF."""
    estimates = result.estimates
    amplitude = estimates.amplitude[0] * scan.scale
    ratio_water, molal = np.full((2, len(amplitude)), np.nan)
    missing: dict[str, str] = {}
    assumptions: dict[str, Any] = {}
    flags: tuple[Flag, ...] = ()
    if scan.water is None:
        missing["ratio_water"] = "There is no usable water reference."
    else:
        ratio_water = amplitude / (water_amplitude(scan.water) / _WATER_PROTONS)
        typical = np.nanmax([0.0, *ratio_water[np.isin(estimates.names, ("tNAA", "tCr", "tCho"))]])
        water_size, scan_size = (np.abs(part.voxels).max() * part.scale for part in (scan.water, scan))
        suppressed = water_size < _LEAST_WATER_EXCESS * scan_size
        if suppressed or not _PLAUSIBLE_RATIO[0] < typical < _PLAUSIBLE_RATIO[1]:
            text = (
                f"The main metabolites are {typical:.1g} of the water reference, where a brain gives about 0.0003. "
                "The reference may be water-suppressed, or scaled differently from the scan."
            )
            flags = (Flag("water_scale_implausible", text),)
            if suppressed or typical < _IMPOSSIBLY_LOW_RATIO:
                ratio_water, missing["ratio_water"] = molal.copy(), text
    if scan.water is None or "ratio_water" in missing:
        missing["molal_mmol_kg"] = missing["ratio_water"]
    elif fractions is None:
        missing["molal_mmol_kg"] = "There are no tissue fractions, which need a T1w image that holds the voxel."
    else:
        constants = load_constants(scan.acquisition.field_t, relaxation)
        factors, assumptions = molal_factors(
            estimates.names, fractions, scan.acquisition, scan.water.acquisition, constants
        )
        molal = ratio_water * factors
        if reasons := assumptions.get("NotComputed"):
            missing["molal_mmol_kg"] = " ".join(reasons)
    ratio, ratio_sd = estimates.ratios_to_tcr()
    if np.isnan(ratio).all():
        missing["ratio_tcr"] = "No creatine was found."
    columns = (amplitude, ratio[0], ratio_sd[0], estimates.crlb_percent()[0], ratio_water, molal)
    rows = zip(estimates.names, *(column.tolist() for column in columns), strict=True)
    return Table([dict(zip(COLUMNS, row, strict=True)) for row in rows], missing, assumptions, flags)
