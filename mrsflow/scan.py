"""The scan: FIDs, where they were measured and how. Unedited, edited and MRSI data are shapes of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mrsflow import spectra
from mrsflow.flags import Flag

AXES = ("x", "y", "z", "transient", "coil", "time")
SEQUENCES = ("PRESS", "STEAM", "sLASER", "FID", "MEGA-PRESS")
UNEDITED, OFF, ON = "n/a", "OFF", "ON"


@dataclass(frozen=True)
class Acquisition:
    """How a scan was measured. For pulse-acquire (``FID``), ``echo_time_s`` is the delay before the readout."""

    frequency_mhz: float
    dwell_s: float
    echo_time_s: float
    sequence: str = "PRESS"
    repetition_time_s: float | None = None
    mixing_time_s: float | None = None
    first_echo_s: float | None = None
    edit_on_ppm: float = 1.9
    edit_off_ppm: float = 7.46
    edit_pulse_s: float = 0.016

    @property
    def field_t(self) -> float:
        return self.frequency_mhz / spectra.PROTON_MHZ_PER_T

    @property
    def edited(self) -> bool:
        return self.sequence == "MEGA-PRESS"


@dataclass(frozen=True)
class Step:
    """What a step did, or why it was left out. ``preview`` is a typical FID after it, for the report."""

    name: str
    detail: str
    applied: bool = True
    preview: np.ndarray | None = None


@dataclass(frozen=True)
class Transients:
    """A row for each acquired transient, in acquisition order.

    A transient is the aligned one times exp(i (2 pi frequency_hz t + phase_deg)).
    """

    condition: tuple[str, ...]
    frequency_hz: np.ndarray
    phase_deg: np.ndarray
    kept: np.ndarray

    @classmethod
    def fresh(cls, condition: tuple[str, ...]) -> Transients:
        count = len(condition)
        return cls(condition, np.zeros(count), np.zeros(count), np.ones(count, bool))

    def of(self, condition: str) -> np.ndarray:
        """Mask of the kept transients of one condition."""
        return self.kept & (np.array(self.condition) == condition)


@dataclass(frozen=True)
class Scan:
    """Complex FIDs with every axis of ``AXES``, in that order.

    Before averaging, the transient axis runs in acquisition order and matches ``transients``. After it,
    the axis has one entry, or OFF then ON, and ``transients`` remains as the record.
    """

    fids: np.ndarray
    acquisition: Acquisition
    transients: Transients
    affine: np.ndarray | None = None
    water: Scan | None = None
    """The unsuppressed water reference, which goes through the same coil combination."""
    averaged: bool = False
    scale: float = 1.0
    """``fids`` times this are in the file's units. Holding them near one keeps single precision safe."""
    description: dict[str, Any] = field(default_factory=dict)
    """Header fields that describe the scanner and protocol, never the person."""
    maps: dict[str, np.ndarray] = field(default_factory=dict)
    """Named (x, y, z) arrays, such as the ``mask`` of voxels to fit."""
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    """Small arrays that steps leave for the report."""
    steps: tuple[Step, ...] = ()
    flags: tuple[Flag, ...] = ()

    @classmethod
    def single_voxel(
        cls, fids: np.ndarray, acquisition: Acquisition, condition: tuple[str, ...] | None = None, **rest: Any
    ) -> Scan:
        """Wrap (time,), (transient, time) or (transient, coil, time) FIDs."""
        rows = np.atleast_2d(np.asarray(fids, np.complex64))
        shaped = rows.reshape(1, 1, 1, len(rows), -1, rows.shape[-1])
        return cls(shaped, acquisition, Transients.fresh(condition or (UNEDITED,) * len(rows)), **rest)

    def size(self, axis: str) -> int:
        return self.fids.shape[AXES.index(axis)]

    @property
    def is_mrsi(self) -> bool:
        return self.fids.shape[:3] != (1, 1, 1)

    @property
    def conditions(self) -> tuple[str, ...]:
        return (OFF, ON) if ON in self.transients.condition else (UNEDITED,)

    @property
    def time_s(self) -> np.ndarray:
        return spectra.time_axis(self.size("time"), self.acquisition.dwell_s)

    @property
    def ppm(self) -> np.ndarray:
        return spectra.ppm_axis(self.size("time"), self.acquisition.dwell_s, self.acquisition.frequency_mhz)

    @property
    def mask(self) -> np.ndarray:
        """The (x, y, z) voxels to process."""
        return self.maps.get("mask", np.ones(self.fids.shape[:3], bool))

    @property
    def voxels(self) -> np.ndarray:
        """A (voxel, transient, time) copy of the masked voxels of a coil-combined scan."""
        return self.fids[..., 0, :][self.mask]

    def with_voxels(self, voxels: np.ndarray) -> Scan:
        """The inverse of ``voxels``; voxels outside the mask become zero."""
        fids = np.zeros((*self.fids.shape[:3], voxels.shape[1], 1, voxels.shape[2]), np.complex64)
        fids[self.mask] = voxels[:, :, None]
        return replace(self, fids=fids)

    def flagged(self, *flags: Flag) -> Scan:
        return replace(self, flags=self.flags + flags)

    def did(self, name: str, detail: str) -> Scan:
        """Record a step that has just changed the data."""
        return replace(self, steps=(*self.steps, Step(name, detail, True, self._typical_fid())))

    def noted(self, name: str, detail: str) -> Scan:
        """Record a step that measured something and left the data alone."""
        return replace(self, steps=(*self.steps, Step(name, detail)))

    def skipped(self, name: str, reason: str) -> Scan:
        return replace(self, steps=(*self.steps, Step(name, reason, False)))

    def _typical_fid(self) -> np.ndarray:
        inside = np.argwhere(self.mask)
        rows = self.fids[tuple(inside[np.abs(inside - inside.mean(0)).sum(1).argmin()])]
        rows = rows[:1] if self.averaged else rows[self.transients.of(self.conditions[0])]
        coils = rows.mean(0)
        return coils[np.abs(coils).sum(-1).argmax()]
