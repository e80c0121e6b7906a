"""The fit result: what every method returns, and all that scaling, tables and reports know of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mrsflow.flags import Flag
from mrsflow.metabolites import reported_quantities


@dataclass(frozen=True)
class Estimates:
    """(voxel, quantity) amplitudes of metabolites and their sums, in units of the basis."""

    names: tuple[str, ...]
    amplitude: np.ndarray
    sd: np.ndarray
    tcr_covariance: np.ndarray
    """Each quantity's covariance with total creatine, which a ratio's uncertainty needs."""

    @classmethod
    def from_components(cls, components: Sequence[str], amplitudes: np.ndarray, covariance: np.ndarray) -> Estimates:
        """From (voxel, component) amplitudes and their (voxel, component, component) covariance."""
        names, matrix = reported_quantities(components)
        spread = matrix @ covariance
        with_tcr = spread @ matrix[names.index("tCr")] if "tCr" in names else np.full(spread.shape[:2], np.nan)
        return cls(names, amplitudes @ matrix.T, np.sqrt((spread * matrix).sum(-1).clip(0)), with_tcr)

    def ratios_to_tcr(self) -> tuple[np.ndarray, np.ndarray]:
        """Ratios and their SDs by the delta method; NaN where creatine is within one SD of zero."""
        if "tCr" not in self.names:
            return np.full_like(self.amplitude, np.nan), np.full_like(self.amplitude, np.nan)
        tcr, tcr_sd = (values[:, [self.names.index("tCr")]] for values in (self.amplitude, self.sd))
        tcr = np.where((tcr > 0) & ~(tcr < tcr_sd), tcr, np.nan)
        ratio = self.amplitude / tcr
        variance = self.sd**2 - 2 * ratio * self.tcr_covariance + (ratio * tcr_sd) ** 2
        return ratio, np.sqrt(variance.clip(0)) / tcr

    def crlb_percent(self) -> np.ndarray:
        return 100 * self.sd / np.where(self.amplitude > 0, self.amplitude, np.nan)


@dataclass(frozen=True)
class Curves:
    """Real, phased (voxel, spectrum, point) curves over ``ppm``; ``labels`` names the spectra."""

    labels: tuple[str, ...]
    ppm: np.ndarray
    data: np.ndarray
    fit: np.ndarray
    """The whole model, baseline included."""
    baseline: np.ndarray
    components: dict[str, np.ndarray]
    """(spectrum, point) curves of each component, for single voxels."""
    noise_sd: np.ndarray
    """(voxel, spectrum), in the curves' units."""


@dataclass(frozen=True)
class Skipped:
    """In place of a result, from a method that is not valid for the scan."""

    method: str
    reason: str


@dataclass(frozen=True)
class FitResult:
    method: str
    estimates: Estimates
    curves: Curves
    fwhm_hz: np.ndarray
    """(voxel,) width of a metabolite singlet."""
    details: dict[str, Any] = field(default_factory=dict)
    """Settings and fitted global terms, for the sidecar and the report."""
    flags: tuple[Flag, ...] = ()

    def ratio(self, name: str) -> float:
        """A single voxel's ratio of a metabolite or sum to total creatine."""
        return float(self.estimates.ratios_to_tcr()[0][0, self.estimates.names.index(name)])
