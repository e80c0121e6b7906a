"""Heavy lipid in a single voxel.

Lipid from the scalp arrives displaced and at any phase, where the fit's lipid terms cannot follow it. No scalp
voxels show what it looks like, so it is separated from the brain's signal by simulated examples of both.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from mrsflow import spectra
from mrsflow.basis import Basis
from mrsflow.flags import Flag
from mrsflow.preprocess.separation import Separator, brain_examples, factor, peak_examples, wanted_factor
from mrsflow.preprocess.singlets import WIDE_SEARCH_PPM, Singlets
from mrsflow.scan import Scan
from mrsflow.simulate.basis import simulate_basis
from mrsflow.simulate.scalp import fat_signals

STEP = "Lipid removal"
# Against the metabolites' singlets: lipid this tall is heavy, and a lesion's own may leave this much unexplained.
_HEAVY, _LARGEST_REST = 1.2, 3.0
_UNEXPLAINED_SHARE = 0.3
_LIPID_PPM = (0.7, 1.75)
_EXAMPLES = 400
_CAUTION = 2.0


def remove_lipid(scan: Scan) -> Scan:
    """Comes before any step that looks for the metabolites, since it would find the lipid instead."""
    acquisition, fid = scan.acquisition, scan.voxels[0, 0]
    if acquisition.edited:
        return scan.skipped(STEP, "It is not done on edited scans.")
    cycles, light = scan.time_s * acquisition.frequency_mhz, "There is no heavy lipid; the fit models what there is."
    without_tails = fid * spectra.soft_start(cycles, 0.5) * spectra.voigt(cycles, 0, 0.04)
    noise_sd = float(spectra.noise_sd(fid, acquisition.dwell_s, acquisition.frequency_mhz))
    if _height(without_tails, scan, _LIPID_PPM) < max(0.8 * _height(without_tails, scan, (1.85, 3.4)), 5 * noise_sd):
        return scan.skipped(STEP, light)

    largest = float(np.abs(fid).max())
    noise = max(2 * noise_sd**2 / len(fid), (1e-5 * largest) ** 2)
    fat = factor(fat_signals(np.random.default_rng(0), cycles, _EXAMPLES, 0.2, (0.08, 0.4)) * largest, 0.01 * noise)
    water = peak_examples(cycles, (4.35, 4.95), (0.01, 0.2), 100) * largest
    rough = Separator(fat, wanted_factor([water], noise), 8 * noise)
    singlets = Singlets(acquisition, len(fid))
    heights = singlets.heights(fid - rough.unwanted(fid[None]), singlets.templates(WIDE_SEARCH_PPM), wary=True)[0][0]
    shift_hz, size = WIDE_SEARCH_PPM[heights.argmax()] * acquisition.frequency_mhz, heights.max() / singlets.gain
    basis = simulate_basis(acquisition, len(fid))
    brain = spectra.offset(brain_examples(basis, acquisition), acquisition.dwell_s, shift_hz) * _CAUTION * size
    lipid = Separator(fat, wanted_factor([brain, water], noise), noise).unwanted(fid[None])

    line = spectra.voigt(cycles, 0.025, 0.03)
    singlet = max(size * line.sum(), 1e-30)
    excess = _height(lipid[0], scan, (0.3, 2.0)) / singlet
    if excess < _HEAVY or heights.max() < 5 * np.sqrt(noise / 2):
        return scan.skipped(STEP, light)
    match = singlets.match(spectra.offset(fid - lipid, acquisition.dwell_s, -shift_hz))
    in_phase = spectra.offset(lipid, acquisition.dwell_s, -shift_hz - match.shift_hz, -match.phase_rad)[0]
    rest = _height(_unexplained(in_phase, replace(basis, fids=basis.fids * line)), scan, _LIPID_PPM) / singlet
    if rest < min(_UNEXPLAINED_SHARE * excess, _LARGEST_REST):
        return scan.skipped(STEP, "The lipid is in phase with the metabolites, like a lesion's own; the fit models it.")
    text = (
        f"Lipid stood {excess:.1f} times as tall as the metabolites, and was removed. "
        "Lactate, alanine and NAA may be less certain than their SDs say."
    )
    cleaned = scan.with_voxels(scan.voxels - lipid).flagged(Flag("heavy_lipid", text))
    return cleaned.did(STEP, "L2 projection against simulated signals of fat, sparing those of the brain.")


def _height(fid: np.ndarray, scan: Scan, limits: tuple[float, float]) -> float:
    return float(np.abs(spectra.to_spectrum(fid))[spectra.within(scan.ppm, *limits)].max(initial=0))


def _unexplained(lipid: np.ndarray, basis: Basis) -> np.ndarray:
    """What the fit's own terms for lipid and lactate would leave of it."""
    terms = basis.only([name for name in basis.names if name.startswith(("Lip", "Lac"))]).fids[:, 0]
    return lipid - nnls(np.hstack([terms.real, terms.imag]).T, np.hstack([lipid.real, lipid.imag]))[0] @ terms
