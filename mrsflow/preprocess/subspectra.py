"""Aligning ON to OFF, so that creatine and choline cancel in their difference."""

import numpy as np

from mrsflow import spectra
from mrsflow.metabolites import COEDITED_MM
from mrsflow.preprocess.locate import dry_and_locate
from mrsflow.preprocess.registration import register
from mrsflow.preprocess.water import WATER_BAND_PPM, decompose
from mrsflow.scan import Acquisition
from mrsflow.simulate.basis import simulate_basis

_COMPARED_PPM = (2.8, 4.0)
_EDITED = ("GABA", COEDITED_MM, "Glu", "Gln")


def offset_of_on(off: np.ndarray, on: np.ndarray, acquisition: Acquisition) -> tuple[float, float]:
    """Frequency in Hz and phase in radians of the mean ON FID against the mean OFF FID.

    The edited signals are part of the model, since making the difference merely small would shrink GABA.
    """
    dwell_s, mhz = acquisition.dwell_s, acquisition.frequency_mhz
    off, place = dry_and_locate(off, acquisition)
    off, on = (spectra.offset(fid, dwell_s, -place.shift_hz, -place.phase_rad) for fid in (off, on))
    basis = simulate_basis(acquisition, len(off))
    time_s, window = basis.time_s, spectra.voigt(basis.time_s, 0.015 * mhz, 0.015 * mhz)
    soft_start = 1 - np.exp(-((time_s * mhz / 2) ** 2))
    template = spectra.to_fid(spectra.to_spectrum(off * soft_start) * spectra.soft_band(basis.ppm, 2.95, 3.9, 0.1))
    (frequency_hz,), (phase_rad,) = register((on * soft_start)[None], template * window**2, dwell_s, 0.45 * mhz)
    on = spectra.offset(on, dwell_s, -frequency_hz, -phase_rad)
    on = on - decompose(on, acquisition).between(*WATER_BAND_PPM)

    compared = spectra.within(basis.ppm, *_COMPARED_PPM)
    line = spectra.voigt(time_s, 0.7 * place.width_hz, 0.5 * place.width_hz)
    edited = [(basis[name][1] - basis[name][0]) * line for name in _EDITED]
    floor = np.polynomial.legendre.legvander(np.linspace(-1, 1, compared.sum()), 3).T
    found = np.zeros(2)
    for _ in range(3):
        moved = spectra.offset(on, dwell_s, -found[0], -found[1])
        signals = np.array([moved - off, 2j * np.pi * time_s * off, 1j * off, *edited])
        difference, *columns = spectra.to_spectrum(signals * window)[:, compared]
        design = np.ascontiguousarray([*columns, *floor, *(1j * floor)]).view(float)
        design_size = np.linalg.norm(design, axis=1).clip(1e-30)
        found += (
            np.linalg.lstsq(design.T / design_size, np.ascontiguousarray(difference).view(float))[0] / design_size
        )[:2]
    return float(frequency_hz + found[0]), float(phase_rad + found[1])
