"""A scan as the networks see it: a fixed ppm grid, and a voxel's field on a fixed grid in Hz."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from mrsflow import spectra
from mrsflow.b0.sampling import VoxelField
from mrsflow.metabolites import METABOLITES, is_broad, reported_quantities
from mrsflow.quantify.result import FitResult
from mrsflow.scan import Acquisition, Scan

PPM = np.linspace(4.1, 0.2, 379)
QUANTITIES, SUMMING = reported_quantities(METABOLITES)
_EDGE_TOLERANCE_PPM = 0.03


@dataclass(frozen=True)
class Example:
    """Real spectra over ``PPM``, per unit of total creatine, in seconds: the same for any sampling."""

    acquisition: Acquisition
    field: VoxelField
    measured: np.ndarray
    metabolites: np.ndarray
    baseline: np.ndarray
    """With macromolecules and lipids."""
    noise_sd: float
    ratios: np.ndarray
    """The fit's ratios to total creatine, in the order of ``METABOLITES``."""
    fwhm_hz: float


def covers_grid(ppm: np.ndarray) -> bool:
    return bool(ppm.min() < PPM.min() + _EDGE_TOLERANCE_PPM and ppm.max() > PPM.max() - _EDGE_TOLERANCE_PPM)


def on_grid(fids: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    return spectra.sample_spectrum(fids, acquisition.dwell_s, acquisition.frequency_mhz, PPM).real * acquisition.dwell_s


def make_example(scan: Scan, fit: FitResult, field: VoxelField) -> Example | None:
    """None for an edited scan, a fit over less than the grid, or one without clear creatine."""
    curves, estimates = fit.curves, fit.estimates
    if scan.acquisition.edited or not covers_grid(curves.ppm) or "tCr" not in estimates.names:
        return None
    creatine, creatine_sd = (values[0, estimates.names.index("tCr")] for values in (estimates.amplitude, estimates.sd))
    if not creatine > 5 * creatine_sd:
        return None
    unit = scan.acquisition.dwell_s / creatine
    baseline = sum((curve[0] for name, curve in curves.components.items() if is_broad(name)), curves.baseline[0, 0])
    parts = CubicSpline(-curves.ppm, [curves.fit[0, 0] - baseline, baseline], axis=1)(-PPM) * unit
    ratios = np.array([fit.ratio(name) if name in estimates.names else 0.0 for name in METABOLITES])
    measured = on_grid(scan.voxels[0, 0], scan.acquisition) / creatine
    noise_sd = float(curves.noise_sd[0, 0] * unit)
    return Example(scan.acquisition, field, measured, parts[0], parts[1], noise_sd, ratios, float(fit.fwhm_hz[0]))
