"""Macromolecule and lipid signals, as groups of broad lines that follow field and echo time.

Positions follow Cudalbu et al. 2021. Relative areas are rounded from the parametrisations of Birch et al.
2017 and Lee and Kim 2019, and the lipids from Provencher's defaults for LCModel.
"""

from typing import NamedTuple

import numpy as np

from mrsflow import spectra
from mrsflow.metabolites import COEDITED_MM
from mrsflow.scan import Acquisition


class Line(NamedTuple):
    ppm: float
    protons: float
    spread_ppm: float
    """Width from the spread of chemical shifts, which grows with the field in Hz."""
    t2_s: float = 0.03
    """Apparent T2 at 3 T, which sets both the natural width and the fading with echo time."""


# At an echo time of 30 ms and 3 T, equal amplitudes of these groups make a typical brain spectrum.
MACROMOLECULES = {
    "MM09": (Line(0.91, 3.0, 0.09, 0.035),),
    "MM12": (Line(1.21, 1.1, 0.08),),
    "MM14": (Line(1.40, 1.9, 0.09, 0.025),),
    "MM17": (Line(1.68, 2.2, 0.11, 0.02),),
    "MM20": (Line(2.04, 5.0, 0.11, 0.022), Line(1.88, 0.6, 0.1, 0.022)),
    "MM23": (Line(2.28, 2.8, 0.1, 0.022),),
    "MM26": (Line(2.60, 1.0, 0.2, 0.02),),
    "MM30": (Line(2.99, 1.3, 0.07, 0.025),),
    "MM32": (Line(3.20, 0.8, 0.1, 0.025),),
    "MM37": (Line(3.72, 1.5, 0.18, 0.02),),
    "MM39": (Line(3.94, 2.2, 0.18, 0.02),),
    "MM43": (Line(4.28, 1.5, 0.2, 0.02),),
}
LIPIDS = {
    "Lip09": (Line(0.89, 3.0, 0.1, 0.08),),
    "Lip13a": (Line(1.28, 2.0, 0.14, 0.08),),
    "Lip13b": (Line(1.29, 2.0, 0.04, 0.08),),
    "Lip20": (Line(2.04, 1.33, 0.12, 0.06), Line(2.25, 0.67, 0.12, 0.06), Line(2.8, 0.87, 0.16, 0.06)),
}
# Signals that the pulse at 1.9 ppm edits or saturates, and so appear in ON minus OFF.
COEDITED = {
    COEDITED_MM: (Line(3.0, 2.0, 0.06, 0.04),),
    "MM09co": (Line(0.915, 3.0, 0.05, 0.045),),
    "MM12co": (Line(1.22, 2.0, 0.12),),
    "MM14co": (Line(1.42, 2.0, 0.14),),
    "MM17co": (Line(1.72, -2.0, 0.16),),
    "MM20co": (Line(2.03, -2.0, 0.16),),
}
_REFERENCE_ECHO_S = 0.03


def broad_signal(
    lines: tuple[Line, ...], acquisition: Acquisition, time_s: np.ndarray, centre_ppm: float
) -> np.ndarray:
    """The FID of a group. Its first line keeps its area, and the others fade with echo time against it."""
    ppm, protons, spread_ppm, t2_s = (np.array(column)[:, None] for column in zip(*lines, strict=True))
    fading = _surviving(t2_s, acquisition)
    hz = (centre_ppm - ppm) * acquisition.frequency_mhz
    decay = spectra.voigt(time_s, 1 / (np.pi * _t2_at_field(t2_s, acquisition)), spread_ppm * acquisition.frequency_mhz)
    if acquisition.sequence == "FID":
        # Nothing refocuses the chemical shift during the delay before the readout.
        turns = (spectra.WATER_PPM - ppm) * acquisition.frequency_mhz * acquisition.echo_time_s
        decay = decay * np.exp(2j * np.pi * turns)
    return (protons * fading / fading[0] * decay * np.exp(2j * np.pi * hz * time_s)).sum(0)


def macromolecule_level(name: str, acquisition: Acquisition) -> float:
    """A group's typical amplitude against the 0.9 ppm group's, at this field and echo time."""
    t2_s = np.array([MACROMOLECULES[name][0].t2_s, MACROMOLECULES["MM09"][0].t2_s])
    own, methyl = _surviving(t2_s, acquisition)
    return float(own / methyl)


def _surviving(t2_s: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    """Signal left at this echo time, against that at 30 ms."""
    return np.exp((_REFERENCE_ECHO_S - acquisition.echo_time_s) / _t2_at_field(t2_s, acquisition))


def _t2_at_field(t2_s: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    return t2_s * (3 / acquisition.field_t) ** 0.3
