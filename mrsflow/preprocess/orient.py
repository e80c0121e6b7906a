"""Recognising a spectrum that was stored with the opposite sign convention."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from mrsflow import spectra
from mrsflow.flags import Flag
from mrsflow.scan import Scan


def sharp_spectra(scan: Scan) -> np.ndarray:
    """(transient, ppm) power spectra of the narrow peaks, in which water's tails and the phase play no part."""
    time = scan.time_s * scan.acquisition.frequency_mhz
    window = spectra.soft_start(time, 2.5) * spectra.voigt(time, 0.01, 0.04)
    return np.abs(spectra.to_spectrum(scan.voxels[0] * window.astype(np.float32))) ** 2


def orient(scan: Scan) -> Scan:
    """Conjugate a scan whose peaks lie downfield of water, where a brain has almost none."""
    power = sharp_spectra(scan)[scan.transients.kept].mean(0)
    distance_ppm = spectra.WATER_PPM - scan.ppm
    floor = median_filter(power, max(int(1.5 / abs(np.diff(scan.ppm)[0])), 3), mode="nearest")
    upfield, downfield = (spectra.within(side * distance_ppm, 1.1, 3.7) for side in (1, -1))
    peaks = (power - floor).clip(0)
    mirrored = (
        peaks[downfield].sum() > 2.5 * peaks[upfield].sum()
        and (peaks > 5 * floor / np.sqrt(scan.transients.kept.sum()))[downfield].any()
    )
    if not mirrored:
        return scan
    water = scan.water and replace(scan.water, fids=scan.water.fids.conj())
    text = "The spectrum was stored mirrored (complex conjugated), and was turned round."
    turned = replace(scan, fids=scan.fids.conj(), water=water).flagged(Flag("mirrored", text, "info"))
    return turned.did("Conjugation", text)
