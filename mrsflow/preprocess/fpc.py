"""DL-FPC for the transients of one condition, alone or refined by registration.

Residual water gives far more exact offsets than the metabolites, but only while it is steady. So offsets from
water, or no correction at all, are kept when they suit the metabolites as well as noise allows.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from mrsflow import spectra
from mrsflow.preprocess.fpc_network import GRID_PPM, POINTS, SPAN_PPM, TIME, FpcNetworks, band_signal
from mrsflow.preprocess.registration import Offsets, register
from mrsflow.scan import Acquisition

_STEP = 1 / SPAN_PPM
_SEARCH_PPM = 0.7
_SOFT_START = (1 - np.exp(-((TIME / 1.2) ** 2))).astype(np.float32)
_WATER_PPM = (4.15, 5.2)
_CLEAR_MISFIT = 16.0


class Alignment(NamedTuple):
    frequency_hz: np.ndarray
    phase_rad: np.ndarray
    basis: str
    """What the offsets rest on, for the record."""


class _View(NamedTuple):
    """The part of the signal that registration looks at."""

    band: np.ndarray
    onset: np.ndarray


def align_by_network(fids: np.ndarray, acquisition: Acquisition, networks: FpcNetworks, refine: bool) -> Alignment:
    signals = band_signal(fids, acquisition.dwell_s, acquisition.frequency_mhz)
    noise_sd = spectra.noise_sd(fids[:: max(len(fids) // 8, 1)], acquisition.dwell_s, acquisition.frequency_mhz).mean()
    # The variance of one sample of a band signal, in its real part.
    variance = noise_sd**2 / (fids.shape[1] * acquisition.dwell_s * acquisition.frequency_mhz * SPAN_PPM)
    offsets = networks.offsets(signals, on_water=False)
    view, has_water = _choose_view(_undone(signals, offsets))
    if refine:
        for _ in range(2):
            offsets = _refined(signals, offsets, view, variance)
    simpler = {"no correction, as none did better": (np.zeros(len(fids)), np.zeros(len(fids)))} if refine else {}
    if has_water:
        on_water = networks.offsets(signals, on_water=True)
        water_view = _View(spectra.soft_band(GRID_PPM, *_WATER_PPM), np.ones(POINTS, np.float32))
        simpler["the residual water"] = _refined(signals, on_water, water_view, variance) if refine else on_water
    (shift_ppm, phase_rad), basis = _simplest_that_fits(signals, offsets, simpler, view, variance)
    return Alignment(shift_ppm * acquisition.frequency_mhz, phase_rad, basis)


def _undone(signals: np.ndarray, offsets: Offsets) -> np.ndarray:
    return spectra.offset(signals, _STEP, -offsets[0], -offsets[1])


def _choose_view(aligned: np.ndarray) -> tuple[_View, bool]:
    """Use as much of the signal as is safe: lipid and water that outweigh the metabolites are kept out."""
    sample = aligned[:: max(len(aligned) // 32, 1)]
    height = np.abs(
        spectra.to_spectrum(sample * spectra.voigt(TIME, 0.02, 0.02).astype(np.float32) * _SOFT_START)
    ).mean(0)
    lipid, metabolites, water = (
        height[spectra.within(GRID_PPM, *limits)].max() for limits in ((0.7, 1.7), (1.85, 3.5), _WATER_PPM)
    )
    band = spectra.soft_band(GRID_PPM, 1.95 if lipid > metabolites else 0.6, 3.95)
    onset = _SOFT_START if max(lipid, water) > metabolites else np.ones(POINTS, np.float32)
    return _View(band, onset), bool(water > 1.5 * metabolites)


def _templates(aligned: np.ndarray, view: _View, variance: float) -> np.ndarray:
    """For each signal, the mean of the others, within the view and faded out where it is mostly noise."""
    seen = spectra.to_fid(spectra.to_spectrum(aligned * view.onset) * view.band.astype(np.float32))
    others = len(aligned) - 1
    power = uniform_filter1d(np.abs(seen.mean(0)) ** 2, 24, mode="nearest")
    noise_power = 2 * variance * np.mean(view.band**2) / others
    trust = np.minimum.accumulate((1 - noise_power / power.clip(1e-30)).clip(0.01)[12:])
    fading = np.concatenate([np.full(12, trust[0]), trust]) * view.onset
    return (seen.sum(0) - seen) * (fading / others).astype(np.float32)


def _refined(signals: np.ndarray, offsets: Offsets, view: _View, variance: float) -> Offsets:
    templates = _templates(_undone(signals, offsets), view, variance)
    shift_ppm, phase_rad = register(signals, templates, _STEP, _SEARCH_PPM)
    # Each template lacks its own signal's share of the mean, so a full step would overshoot by that much.
    turn = np.angle(np.exp(1j * (phase_rad - offsets[1])))
    back = (np.abs(shift_ppm - offsets[0]) < 0.03) / len(signals) if len(signals) > 2 else 0.5
    return shift_ppm - back * (shift_ppm - offsets[0]), phase_rad - back * turn


def _simplest_that_fits(
    signals: np.ndarray, own: Offsets, simpler: dict[str, Offsets], view: _View, variance: float
) -> tuple[Offsets, str]:
    """Two free offsets gain a transient about 2 in chi-squared from noise alone; only more than that counts."""
    best, basis = own, "the metabolites"
    if not simpler:
        return best, basis
    aligned = _undone(signals, own)
    templates = _templates(aligned, view, variance)
    match = (aligned * templates.conj()).real.sum(1)
    to_chi_squared = 2 * max(match.mean(), 0) / (variance * (np.abs(templates) ** 2).sum(1).mean() + 1e-30)
    allowed = 2 * (1 + min(0.8, 3 / np.sqrt(len(signals))))
    for name, (shift_ppm, phase_rad) in simpler.items():
        # The two sets of offsets count from different origins.
        shift_ppm = shift_ppm + np.median(own[0] - shift_ppm)
        phase_rad = phase_rad + np.angle(np.exp(1j * (own[1] - phase_rad)).sum())
        loss = (match - (_undone(signals, (shift_ppm, phase_rad)) * templates.conj()).real.sum(1)) * to_chi_squared
        misfits = loss > _CLEAR_MISFIT
        if misfits.mean() <= 0.1 and loss[~misfits].mean() < allowed:
            allowed, basis = loss[~misfits].mean(), name
            best = np.where(misfits, own[0], shift_ppm), np.where(misfits, own[1], phase_rad)
    return best, basis
