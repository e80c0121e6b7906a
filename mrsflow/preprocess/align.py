"""Frequency and phase correction of a scan's transients, by the method that was asked for."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrsflow import spectra
from mrsflow.flags import Flag
from mrsflow.io.weights import find_weights
from mrsflow.preprocess.average import average
from mrsflow.preprocess.fpc import Alignment, align_by_network
from mrsflow.preprocess.fpc_network import load_networks
from mrsflow.preprocess.locate import locate
from mrsflow.preprocess.reference import remove_water
from mrsflow.preprocess.registration import register, register_to_median
from mrsflow.preprocess.subspectra import offset_of_on
from mrsflow.quantify.lcm import fitted_fids
from mrsflow.scan import OFF, ON, Scan
from mrsflow.simulate.basis import simulate_basis

STEP = "Frequency and phase correction"
_DESCRIPTIONS = {
    "auto": "DL-FPC networks, refined by registration",
    "dl": "DL-FPC networks",
    "sr": "Spectral registration",
    "msr": "Model-based spectral registration",
    "search": "Registration with a search over all offsets",
}
_PICTURE_PPM = np.linspace(4.2, 1.0, 256)
_PICTURE_ROWS = 256


def align(scan: Scan, fpc: str = "auto", weights: Sequence[str | Path] = (), device: str = "cpu") -> Scan:
    """Align the kept transients, and record their offsets about the scan's own typical frequency and phase."""
    if scan.transients.kept.sum() == 1:
        return scan.skipped(STEP, "There is one transient, or they were averaged on the scanner.")
    if fpc == "none":
        return _without_correction(scan)
    networks = None
    if fpc in ("auto", "dl"):
        chosen = find_weights("fpc", weights)[0]
        lowest_t, highest_t = chosen.card["ValidFor"]["FieldT"]
        if lowest_t <= scan.acquisition.field_t <= highest_t:
            networks = load_networks(chosen, device)
            scan = replace(scan, description=scan.description | {"FpcWeights": chosen.provenance()})
        else:
            text = f"The DL-FPC networks are valid from {lowest_t} to {highest_t} T, so registration was used instead."
            fpc, scan = "search", scan.flagged(Flag("fpc_not_valid", text, "info"))

    def find_offsets(fids: np.ndarray) -> Alignment | None:
        if len(fids) == 1:
            return None
        if networks:
            return align_by_network(fids, scan.acquisition, networks, refine=fpc == "auto")
        if fpc == "sr":
            return Alignment(*register_to_median(fids, scan.acquisition.dwell_s), "the median transient")
        return _by_search(fids, scan)

    found = list(map(find_offsets, _by_condition(scan)))
    if fpc == "msr":
        found = _by_model(scan, _corrected(scan, found))
    aligned = _corrected(scan, found)
    bases = " and ".join(dict.fromkeys(alignment.basis for alignment in found if alignment))
    sentences = [f"{_DESCRIPTIONS[fpc]}; offsets rest on {bases}."] if bases else []
    sentences += ["ON was aligned to OFF."] if len(scan.conditions) > 1 else []
    traces = {
        "transient_ppm": _PICTURE_PPM,
        "transients_before": _picture(scan),
        "transients_after": _picture(aligned),
    }
    return replace(aligned, traces=scan.traces | traces).did(STEP, " ".join(sentences))


def _by_condition(scan: Scan) -> list[np.ndarray]:
    return [scan.fids[0, 0, 0, scan.transients.of(condition), 0] for condition in scan.conditions]


def _corrected(scan: Scan, found: Sequence[Alignment | None]) -> Scan:
    frequency_hz, phase_rad = np.zeros((2, scan.size("transient")))
    for condition, alignment in zip(scan.conditions, found, strict=True):
        if alignment:
            rows = scan.transients.of(condition)
            frequency_hz[rows] = alignment.frequency_hz - np.median(alignment.frequency_hz)
            phase_rad[rows] = alignment.phase_rad - np.angle(np.exp(1j * alignment.phase_rad).sum())
    if len(scan.conditions) > 1:
        off, on = (fids.mean(0) for fids in _by_condition(_with_offsets(scan, frequency_hz, phase_rad)))
        on_hz, on_rad = offset_of_on(off, on, scan.acquisition)
        frequency_hz[scan.transients.of(ON)] += on_hz
        phase_rad[scan.transients.of(ON)] += on_rad
    return _with_offsets(scan, frequency_hz, phase_rad)


def _with_offsets(scan: Scan, frequency_hz: np.ndarray, phase_rad: np.ndarray) -> Scan:
    fids = spectra.offset(scan.voxels, scan.acquisition.dwell_s, -frequency_hz, -phase_rad)
    transients = replace(
        scan.transients, frequency_hz=frequency_hz, phase_deg=np.angle(np.exp(1j * phase_rad), deg=True)
    )
    return replace(scan.with_voxels(fids), transients=transients)


def _without_correction(scan: Scan) -> Scan:
    """Even uncorrected, sub-spectra that were stored with opposite signs must be brought to one."""
    if len(scan.conditions) > 1:
        off, on = (fids.mean(0) for fids in _by_condition(scan))
        if np.cos(offset_of_on(off, on, scan.acquisition)[1]) < 0:
            turned = _with_offsets(scan, np.zeros(scan.size("transient")), np.pi * scan.transients.of(ON))
            return turned.did(STEP, "None, by --fpc none, except that ON was turned by 180 degrees to match OFF.")
    return scan.skipped(STEP, "Switched off by --fpc none.")


def _in_metabolite_band(fids: np.ndarray, scan: Scan, fading_ppm: float) -> np.ndarray:
    """A template that matches only the metabolites of a transient, and not water's tail under them."""
    time = scan.time_s * scan.acquisition.frequency_mhz
    soft_start = 1 - np.exp(-((time / 1.2) ** 2))
    band = spectra.to_fid(spectra.to_spectrum(fids * soft_start) * spectra.soft_band(scan.ppm, 1.8, 3.95))
    return (band * soft_start * spectra.voigt(time, fading_ppm, 0)).astype(np.complex64)


def _by_search(fids: np.ndarray, scan: Scan) -> Alignment:
    """Registration that needs no network: to one transient at first, then to the growing mean."""
    dwell_s, reach_hz = scan.acquisition.dwell_s, 0.7 * scan.acquisition.frequency_mhz
    template = fids[len(fids) // 2]
    for _ in range(3):
        frequency_hz, phase_rad = register(fids, _in_metabolite_band(template, scan, 0.03), dwell_s, reach_hz)
        frequency_hz -= np.median(frequency_hz)
        template = spectra.offset(fids, dwell_s, -frequency_hz, -phase_rad).mean(0)
    return Alignment(frequency_hz, phase_rad, "the mean transient")


def _by_model(scan: Scan, roughly_aligned: Scan) -> list[Alignment | None]:
    acquisition, dwell_s = scan.acquisition, scan.acquisition.dwell_s
    mean = remove_water(average(replace(roughly_aligned, water=None)))
    place = locate(mean.voxels[0, 0], acquisition)
    mean = mean.with_voxels(spectra.offset(mean.voxels, dwell_s, -place.shift_hz, -place.phase_rad))
    models = _in_metabolite_band(fitted_fids(mean, simulate_basis(acquisition, scan.size("time"))), scan, 0.0)
    return [
        Alignment(*register(fids, model, dwell_s, 0.7 * acquisition.frequency_mhz), "the scan's fitted model")
        for fids, model in zip(_by_condition(scan), models, strict=True)
    ]


def _picture(scan: Scan) -> np.ndarray:
    """(transient, ppm) magnitudes for the report, OFF above ON."""
    order = np.argsort(np.array(scan.transients.condition) != OFF, kind="stable")
    rows = order[scan.transients.kept[order]]
    time = scan.time_s[: int(0.3 / scan.acquisition.dwell_s)] * scan.acquisition.frequency_mhz
    window = (1 - np.exp(-((time / 1.2) ** 2))) * spectra.voigt(time, 0.02, 0)
    fids = scan.fids[0, 0, 0, rows[:: -(-len(rows) // _PICTURE_ROWS)], 0, : len(time)] * window
    return np.abs(spectra.sample_spectrum(fids, scan.acquisition.dwell_s, scan.acquisition.frequency_mhz, _PICTURE_PPM))
