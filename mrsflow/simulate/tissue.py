"""Concentrations and line parameters of synthetic brains, from healthy to tumour-like."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from mrsflow import spectra
from mrsflow.basis import Basis
from mrsflow.metabolites import COEDITED_MM, CREATINE_CH2, SUMS, is_broad
from mrsflow.quantify.model import Parameters
from mrsflow.quantify.molal import load_constants
from mrsflow.scan import Acquisition
from mrsflow.simulate.macromolecules import MACROMOLECULES, macromolecule_level

# mM in adult brain, within the ranges of Govindaraju et al. 2000 and de Graaf 2019.
HEALTHY_MM = {
    **{"Ala": 0.5, "Asc": 1.0, "Asp": 2.0, "Cr": 4.5, "GABA": 1.3, "Glc": 1.2, "Gln": 3.0, "Glu": 9.5},
    **{"Gly": 0.7, "GPC": 1.0, "GSH": 1.8, "Ins": 6.0, "Lac": 0.6, "NAA": 11.0, "NAAG": 1.5, "PCh": 0.6},
    **{"PCr": 4.0, "PE": 1.4, "Scyllo": 0.35, "Tau": 1.7},
}
# Factors on the healthy values in a high-grade glioma.
_TUMOUR_FACTOR = {
    **{"NAA": 0.12, "NAAG": 0.2, "Cr": 0.55, "PCr": 0.55, "GPC": 1.8, "PCh": 2.5, "Glu": 0.5, "Gln": 1.6},
    **{"Lac": 12.0, "Ala": 3.0, "Gly": 3.0, "GABA": 0.5, "Asp": 0.5},
}
_VARY_TOGETHER = (("NAA", "NAAG"), ("Cr", "PCr"), ("GPC", "PCh"), ("Glu", "Gln"), ("Ins",))
_MACROMOLECULE_MM = 7.0
_LIPID_SHARE = {"Lip09": 0.25, "Lip13a": 0.75, "Lip13b": 0.25, "Lip20": 0.15}
_COEDITED_MM = {COEDITED_MM: 0.9, "MM09co": 1.0, "MM12co": 0.4, "MM14co": 0.5, "MM17co": 1.0, "MM20co": 1.5}


def draw_amplitudes(
    rng: np.random.Generator,
    names: Sequence[str],
    acquisition: Acquisition,
    severity: np.ndarray,
    spread: float = 0.2,
) -> np.ndarray:
    """(spectrum, component) amplitudes in mM. ``severity`` runs from 0, healthy, to 1, tumour."""

    def vary(log_sd: float) -> np.ndarray:
        return rng.lognormal(0, log_sd, len(severity))

    levels = {
        name: typical * (1 + severity * (_TUMOUR_FACTOR.get(name, 1) - 1)) * vary(spread)
        for name, typical in HEALTHY_MM.items()
    }
    for group in _VARY_TOGETHER:
        shared = vary(spread)
        levels |= {name: levels[name] * shared for name in group}
    broad = _MACROMOLECULE_MM * np.exp((0.03 - acquisition.echo_time_s) / 0.045) * vary(spread)
    levels |= {name: broad * macromolecule_level(name, acquisition) * vary(spread) for name in MACROMOLECULES}
    lipid = (40 * severity**2 + 1) * rng.exponential(1, len(severity))
    levels |= {name: lipid * share * vary(spread) for name, share in _LIPID_SHARE.items()}
    levels |= {name: typical * vary(spread) for name, typical in _COEDITED_MM.items()}
    return np.stack([levels.get(name, np.zeros(len(severity))) for name in names], axis=1)


def tempered(amplitudes: np.ndarray, names: Sequence[str], acquisition: Acquisition) -> np.ndarray:
    """With macromolecules as spectra of the shortest echo times show them: about half as tall as NAA at 2 ppm.

    Following their short apparent T2 back to zero, as ``draw_amplitudes`` does, makes them taller than NAA.
    """
    factor = min(1.0, 0.35 + acquisition.echo_time_s / 0.045)
    return amplitudes * np.where([name in MACROMOLECULES for name in names], factor, 1)


def with_natural_widths(basis: Basis) -> Basis:
    """With the singlets' widths apart as their T2 values are. At 3 T, NAA's line is 1 Hz narrower than creatine's.

    A fit that gives all components one line would otherwise find too much NAA where the shim is good.
    """
    times = load_constants(basis.frequency_mhz / spectra.PROTON_MHZ_PER_T).metabolites
    widths_hz = {total: 1 / (np.pi * times[total]["t2_s"]) for total in ("tNAA", "tCr", "tCho") if total in times}
    apart_hz = {
        name: width_hz - sum(widths_hz.values()) / len(widths_hz)
        for total, width_hz in widths_hz.items()
        for name in (*SUMS[total], *[CREATINE_CH2] * (total == "tCr"))
    }
    factors = spectra.voigt(basis.time_s, np.array([apart_hz.get(name, 0.0) for name in basis.names])[:, None, None], 0)
    return replace(basis, fids=basis.fids * factors.astype(np.float32))


def draw_parameters(
    rng: np.random.Generator,
    basis: Basis,
    amplitudes: np.ndarray,
    width_ppm: tuple[float, float] = (0.03, 0.07),
) -> Parameters:
    """In-phase, on-resonance Voigt lines, each component with a slightly different position and width."""
    count, mhz = len(amplitudes), basis.frequency_mhz
    width_hz = rng.uniform(*width_ppm, count) * mhz
    lorentz_hz = np.maximum(width_hz * rng.uniform(0.3, 0.9, count), np.minimum(2.0, 0.9 * width_hz))
    gauss_hz = spectra.gauss_width(width_hz, lorentz_hz)
    looseness = np.array([3.0 if is_broad(name) else 1.0 for name in basis.names])
    own_shift_hz = rng.normal(0, 0.002 * mhz, amplitudes.shape) * looseness
    own_lorentz_hz = np.maximum(lorentz_hz[:, None] + rng.normal(0, 0.4, amplitudes.shape) * looseness, 0.5)
    values = (amplitudes, own_shift_hz, own_lorentz_hz, gauss_hz, np.zeros(count), np.zeros(count))
    return Parameters(*(torch.as_tensor(value, dtype=torch.float32) for value in values))
