"""The basis for a scan, and the methods by name."""

import importlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrsflow import spectra
from mrsflow.basis import Basis
from mrsflow.errors import InputError
from mrsflow.flags import Flag
from mrsflow.io.basis_files import read_basis, resample_basis
from mrsflow.quantify.lcm import fit_lcm
from mrsflow.quantify.lcm_volume import fit_lcm_volume
from mrsflow.quantify.result import FitResult
from mrsflow.scan import Scan
from mrsflow.settings import Settings
from mrsflow.simulate.basis import complete_basis, simulate_basis

_NETWORKS = ("qnet", "qmrs", "hyperfits", "b0net")
"""Each has a module here with ``fit_<name>(scan, basis, settings)``, imported when it is first asked for."""
_FILTER_EDGE_PPM = 0.1
_NARROWEST_PPM = 0.5
_IN_PHASE_RAD = 0.25


class Unsuitable(InputError):
    """A method cannot serve this scan. The message says why."""


def basis_for(scan: Scan, path: Path | None = None) -> Basis:
    """The basis at ``path``, or one simulated for the scan; either way sampled like the scan."""
    acquisition, points = scan.acquisition, scan.size("time")
    if path is None:
        return simulate_basis(acquisition, points)
    if acquisition.edited:
        text = f"{path.name} has no ON and OFF spectra, so this edited scan was fitted with a simulated basis."
        return replace(simulate_basis(acquisition, points), flags=(Flag("basis_not_used", text),))
    basis = resample_basis(read_basis(path), acquisition, points)
    if "AcquisitionDelay" in scan.description and _is_delayed(basis):
        raise InputError(
            f"The peaks of {path.name} are out of phase with each other, as after a delay before the readout. "
            "The scan's lost points are predicted, so give a basis that was simulated without the delay."
        )
    return complete_basis(basis, acquisition)


def _is_delayed(basis: Basis) -> bool:
    if not {"NAA", "Cr"} <= set(basis.names):
        return False
    line, peaks = spectra.voigt(basis.time_s, 0, 0.03 * basis.frequency_mhz), []
    for name, ppm in (("NAA", 2.008), ("Cr", 3.027)):
        near = np.linspace(ppm + 0.04, ppm - 0.04, 81)
        values = spectra.sample_spectrum(basis[name][0] * line, basis.dwell_s, basis.frequency_mhz, near)
        peaks.append(values[np.abs(values).argmax()])
    return bool(abs(np.angle(peaks[0] * peaks[1].conj())) > _IN_PHASE_RAD)


def usable_range(scan: Scan, ppm_range: tuple[float, float]) -> tuple[tuple[float, float], tuple[Flag, ...]]:
    """The part of the fit range that the spectrum covers, and a flag if that is not all of it."""
    low = max(ppm_range[0], float(scan.ppm.min()) + _FILTER_EDGE_PPM)
    high = min(ppm_range[1], float(scan.ppm.max()) - _FILTER_EDGE_PPM)
    if high - low < _NARROWEST_PPM:
        raise InputError(f"The spectrum covers less than {_NARROWEST_PPM} ppm of the fit range. Change --fit-range.")
    text = f"The spectrum is narrower than the fit range, which was cut to {low:.2f} to {high:.2f} ppm."
    # Fast MRSI gives up the macromolecules below 1 ppm as a matter of course.
    usual = scan.is_mrsi and low <= 1.0 and high == ppm_range[1]
    flag = Flag("fit_range_cut", text, "info" if usual else "warn")
    return (low, high), () if (low, high) == tuple(ppm_range) else (flag,)


def quantify(method: str, scan: Scan, basis: Basis, settings: Settings) -> FitResult:
    """Run a built-in method on a preprocessed scan. Raises ``Unsuitable`` where it is not valid."""
    if method != "lcm" and method not in _NETWORKS:
        raise InputError(f"There is no built-in method {method!r}; there are lcm, {', '.join(_NETWORKS)}.")
    ppm_range, flags = usable_range(scan, settings.fit_range_ppm)
    if method == "lcm":
        result = (fit_lcm_volume if scan.is_mrsi else fit_lcm)(scan, basis, ppm_range, settings.device)
    else:
        fit = getattr(importlib.import_module(f"mrsflow.quantify.{method}"), f"fit_{method}")
        result = fit(scan, basis, replace(settings, fit_range_ppm=ppm_range))
    return replace(result, flags=flags + result.flags)
