"""A basis simulated from the facts of an acquisition."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mrsflow import spectra
from mrsflow.basis import Basis
from mrsflow.metabolites import CREATINE_CH2, GLX_COEDITING, METABOLITES, NAA_UNEDITED, is_broad
from mrsflow.scan import OFF, ON, UNEDITED, Acquisition
from mrsflow.simulate import macromolecules
from mrsflow.simulate.sequences import DEFAULT_MIXING_TIME_S, first_echo_s, run_sequence
from mrsflow.simulate.spins import SpinGroup, spin_groups

# Protons beyond this exchange with water, and are not seen as the sharp lines that they would simulate to.
_DOWNFIELD_PPM = 5.5
Lines = tuple[np.ndarray, np.ndarray]


def simulate_basis(acquisition: Acquisition, points: int, centre_ppm: float = spectra.WATER_PPM) -> Basis:
    """Metabolites, macromolecules and lipids for an acquisition, with ``points`` samples."""
    return complete_basis(simulate_metabolites(acquisition, points, centre_ppm), acquisition)


def simulate_metabolites(acquisition: Acquisition, points: int, centre_ppm: float = spectra.WATER_PPM) -> Basis:
    protocol = protocol_of(acquisition)
    conditions = (OFF, ON) if acquisition.edited else (UNEDITED,)
    fids = [
        [_render(_lines(name, protocol, condition), acquisition, points, centre_ppm) for condition in conditions]
        for name in METABOLITES
    ]
    source = f"simulated for {describe_protocol(acquisition)}"
    return Basis(
        METABOLITES,
        np.array(fids, np.complex64),
        acquisition.dwell_s,
        acquisition.frequency_mhz,
        source,
        centre_ppm,
    )


def complete_basis(basis: Basis, acquisition: Acquisition) -> Basis:
    """Add the macromolecules, lipids and corrections that a basis lacks."""
    broad = [name.lower() for name in basis.names if is_broad(name)]
    groups: dict[str, tuple[macromolecules.Line, ...]] = {}
    if not any(name.startswith(("mm", "mac")) and not name.endswith("co") for name in broad):
        groups |= macromolecules.MACROMOLECULES
    if not any(name.startswith("lip") for name in broad):
        groups |= macromolecules.LIPIDS
    if acquisition.edited:
        groups |= macromolecules.COEDITED
    signals = {
        name: macromolecules.broad_signal(lines, acquisition, basis.time_s, basis.centre_ppm)
        for name, lines in groups.items()
    }
    # Water suppression and a shorter T2 weaken creatine's 3.9 ppm peak against its 3.0 ppm peak.
    singlets = {CREATINE_CH2: (3.92, -2.0)}
    if acquisition.edited:
        # How much NAA the editing pulse leaves depends on its shape, which headers do not give.
        singlets[NAA_UNEDITED] = (2.008, 3.0)
    for name, (ppm, protons) in singlets.items():
        lone = SpinGroup(protons, np.array([ppm]), np.zeros(1), np.zeros((1, 1)))
        signals[name] = _render(_play([lone], acquisition, OFF), acquisition, basis.points, basis.centre_ppm)
    if acquisition.edited and {"Glu", "Gln"} <= set(basis.names):
        # How much Glx is co-edited depends on the pulse's length and on drift, which headers seldom give.
        off, on = 0.8 * basis["Glu"] + 0.2 * basis["Gln"]
        signals[GLX_COEDITING] = on - off
    only_on = (*macromolecules.COEDITED, NAA_UNEDITED, GLX_COEDITING)
    added = {
        name: np.outer([0, 1] if name in only_on else np.ones(basis.fids.shape[1]), signal)
        for name, signal in signals.items()
        if name not in basis.names
    }
    fids = np.array(list(added.values()), np.complex64).reshape(-1, *basis.fids.shape[1:])
    return basis.joined(replace(basis, names=tuple(added), fids=fids))


def protocol_of(acquisition: Acquisition) -> Acquisition:
    """Scans that differ only in their sampling, or in the last digits of their frequency, share one simulation."""
    return replace(acquisition, frequency_mhz=round(acquisition.frequency_mhz, 1), dwell_s=0.0, repetition_time_s=None)


def describe_protocol(acquisition: Acquisition) -> str:
    text = f"{acquisition.sequence} at {acquisition.field_t:.2f} T, TE {acquisition.echo_time_s * 1e3:g} ms"
    if acquisition.sequence.endswith("PRESS"):
        text += f" (first echo {first_echo_s(acquisition) * 1e3:g} ms)"
    if acquisition.sequence == "STEAM":
        text += f", TM {(acquisition.mixing_time_s or DEFAULT_MIXING_TIME_S) * 1e3:g} ms"
    if acquisition.edited:
        text += (
            f", {acquisition.edit_pulse_s * 1e3:g} ms Gaussian editing pulses at "
            f"{acquisition.edit_on_ppm:g} and {acquisition.edit_off_ppm:g} ppm"
        )
    return text


@lru_cache(maxsize=1024)
def _lines(name: str, protocol: Acquisition, condition: str) -> Lines:
    return _play(spin_groups(name), protocol, condition)


def _play(groups: Sequence[SpinGroup], protocol: Acquisition, condition: str) -> Lines:
    """Positions in ppm and complex amplitudes of the groups' lines."""
    played = [run_sequence(group, protocol, condition) for group in groups]
    hz, amplitudes = (np.concatenate(column) for column in zip(*played, strict=True))
    ppm = spectra.WATER_PPM - hz / protocol.frequency_mhz
    return ppm[ppm < _DOWNFIELD_PPM], amplitudes[ppm < _DOWNFIELD_PPM]


def _render(lines: Lines, acquisition: Acquisition, points: int, centre_ppm: float) -> np.ndarray:
    """Sum the lines as a product of coarse and fine time steps, which needs few exponentials."""
    cycles = (centre_ppm - lines[0]) * acquisition.frequency_mhz * acquisition.dwell_s
    amplitudes = lines[1] * (np.abs(cycles) < 0.5)
    fine = int(np.ceil(np.sqrt(points)))
    turns = np.arange(fine)[:, None] * cycles
    coarse = spectra.phasor(2 * np.pi * (turns * fine % 1)) * amplitudes.astype(np.complex64)
    return (coarse @ spectra.phasor(2 * np.pi * turns).T).ravel()[:points]
