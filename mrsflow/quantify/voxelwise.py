"""What the methods for volumes share: running over batches of voxels, and making one result of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from mrsflow import spectra
from mrsflow.metabolites import is_broad
from mrsflow.mrsi.chunks import each_chunk
from mrsflow.quantify.gauss_newton import SHIFT, GaussNewton, State, width_ppm
from mrsflow.quantify.result import FQN_RANGE_PPM, Curves, Estimates, FitResult
from mrsflow.scan import Scan

# The viewer takes a byte for each point of a spectrum, and about a hundred more for a voxel.
_BYTES_OF_CURVES, _BYTES_BESIDE = 16_500_000, 100


class VoxelFits(NamedTuple):
    """Of one batch. The curves are (voxel, point); ``measures`` are (voxel,) or (voxel, quantity)."""

    estimates: Estimates
    data: np.ndarray
    fit: np.ndarray
    baseline: np.ndarray
    measures: dict[str, np.ndarray]


def measured(
    estimates: Estimates, curves: Sequence[np.ndarray], ppm: np.ndarray, noise_sd: np.ndarray, **measures: np.ndarray
) -> VoxelFits:
    """``curves`` are the real data, fit, baseline and metabolites. The measures are those of a single voxel."""
    data, fit, baseline, metabolites = curves
    judged = spectra.within(ppm, *FQN_RANGE_PPM)
    variance = (data - fit)[:, judged if judged.sum() > 16 else slice(None)].var(1)
    height, noise_sd = np.abs(metabolites).max(1).clip(1e-30), noise_sd.clip(1e-18)
    measures |= {
        "noise_sd": noise_sd,
        "snr": height / noise_sd,
        "fqn": variance / noise_sd**2,
        "misfit_share": np.sqrt((variance - 2 * noise_sd**2).clip(0)) / height,
        "baseline_share": np.ptp(baseline, axis=1) / height,
    }
    return VoxelFits(estimates, data, fit, baseline, measures)


def decoded(
    fit: GaussNewton, data: torch.Tensor, state: State, absorbed: torch.Tensor, unit: np.ndarray
) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
    """The curves for ``measured``, times ``unit``, and the line's width and shift."""
    basis = fit.model.basis
    phased = fit.phased(data, state.line)
    signal, metabolites = fit.signals(state, [not is_broad(name) for name in basis.names])
    baseline = fit.baseline(phased - signal, absorbed)
    curves = [part.real.cpu().numpy() * unit[:, None] for part in (phased, signal + baseline, baseline, metabolites)]
    line_hz = torch.stack([width_ppm(state.line), state.line[:, SHIFT]]).cpu().numpy() * basis.frequency_mhz
    return curves, dict(zip(("fwhm_hz", "shift_hz"), line_hz, strict=True))


def fit_voxels(
    method: str, scan: Scan, ppm: np.ndarray, fit_batch: Callable[[np.ndarray], VoxelFits], size: int, **rest: Any
) -> FitResult:
    """Call ``fit_batch`` with the flat indices of the masked voxels. A large volume keeps the curves of only some."""
    voxels = np.flatnonzero(scan.mask)
    shown = _with_curves(scan.mask, len(ppm))
    # Filling the arrays as the batches end spares a second copy of them.
    first = fit_batch(voxels[:size])
    values = np.empty((3, len(voxels), len(first.estimates.names)), np.float32)
    curves = np.empty((3, int(shown.sum()), 1, len(ppm)), np.float32)
    measures = {name: np.empty((len(voxels), *one.shape[1:]), np.float32) for name, one in first.measures.items()}
    before = np.concatenate([[0], np.cumsum(shown)])

    def run(chunk: slice) -> None:
        batch = fit_batch(voxels[chunk]) if chunk.start else first
        values[:, chunk] = batch.estimates.amplitude, batch.estimates.sd, batch.estimates.tcr_covariance
        curves[:, before[chunk.start] : before[chunk.stop], 0] = [part[shown[chunk]] for part in batch[1:4]]
        for name, measure in batch.measures.items():
            measures[name][chunk] = measure

    each_chunk(run, len(voxels), size)
    kept = Curves(("Spectrum",), ppm, *curves, {}, measures.pop("noise_sd")[shown, None], np.flatnonzero(shown))
    estimates = Estimates(first.estimates.names, *values)
    return FitResult(method, estimates, kept, measures.pop("fwhm_hz"), measures=measures, **rest)


def _with_curves(mask: np.ndarray, points: int) -> np.ndarray:
    """Which masked voxels keep their curves: all, else those of evenly spaced slices, else some of one slice."""
    slices, most = np.nonzero(mask)[2], _BYTES_OF_CURVES // (points + _BYTES_BESIDE)
    for step in range(1, mask.shape[2] + 1):
        shown = (slices - np.bincount(slices).argmax()) % step == 0
        if shown.sum() <= most:
            return shown
    return shown & (shown.cumsum() % -(-shown.sum() // most) == 0)
