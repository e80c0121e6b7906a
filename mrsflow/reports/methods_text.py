"""A methods paragraph for a set of scans, made from what their sidecars say was done."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from mrsflow.io.results import Result, ScanResults
from mrsflow.reports.wording import counted, joined, share, spread
from mrsflow.stats.sets import field_t, own_basis, timing

_STEPS = {
    "RF coil combination": "Coils were noise-whitened and combined (Rodgers and Robson 2010)",
    "Conjugation": "A mirrored spectrum was reversed",
    "Sorting of editing conditions": "Transients were sorted into ON and OFF",
    "Outlier removal": "Spoiled transients were set aside",
    "Signal averaging": "Transients were averaged",
    "Eddy current correction": "Eddy currents were corrected with the water reference (Klose 1990)",
    "Frequency and phase referencing": "Frequency and phase were referenced to the metabolite peaks",
}
# These steps have several ways of working, which the start of their details tells apart.
_WAYS = {
    "DL-FPC networks, refined": "Transients were aligned by DL-FPC networks (after Tapper et al. 2021), "
    "then by registration",
    "DL-FPC networks": "Transients were aligned by DL-FPC networks (after Tapper et al. 2021)",
    "Spectral registration": "Transients were aligned by spectral registration (Near et al. 2015)",
    "Model-based spectral registration": "Transients were aligned by registration to a fitted model",
    "Registration with a search": "Transients were aligned by registration, with a search over all offsets",
    "HSVD lines": "Residual water was removed by HSVD (Barkhuijsen et al. 1987)",
}
_METHODS = {
    "lcm": "linear-combination modelling with variable projection (Golub and Pereyra 1973), a penalised spline "
    "baseline and soft priors on weak metabolites",
    "qnet": "a reimplementation of QNet (Chen et al. 2024)",
    "qmrs": "a reimplementation of Q-MRS (Wu, Kegeles and Guo)",
    "hyperfits": "a reimplementation of HyperFitS (Weiser et al. 2026)",
    "b0net": "a network trained on spectra generated from field maps (after Maruyama and Takeshima)",
    "lcmodel": "LCModel (Provencher 1993)",
}
_SIMULATION = "with ideal localisation pulses and constants mostly from Govindaraju et al. 2000"


def methods_paragraph(scans: Sequence[ScanResults], results: Sequence[Result]) -> str:
    """``results`` are those of the scans' results that are reported."""
    first = scans[0]
    people = counted(len({scan.participant for scan in scans}), "participant")
    opening = (
        f"{counted(len(scans), '¹H MRSI scan' if first.is_mrsi else 'single-voxel ¹H MRS scan')} of {people} "
        f"({first.protocol['PulseSequenceType']}, {field_t(first):g} T, {timing(first)}) "
        f"{'was' if len(scans) == 1 else 'were'} processed with {software(scans)}."
    )
    return " ".join([opening, *processing(scans), *fitting(scans, results), *scaling(scans, results)])


def software(scans: Sequence[ScanResults]) -> str:
    return "mrsflow " + joined(sorted({str(scan.record.get("MrsflowVersion")) for scan in scans}))


def processing(scans: Sequence[ScanResults]) -> list[str]:
    """The steps that changed the data, in their order."""
    order: list[str] = []
    done: dict[str, list[dict[str, Any]]] = {}
    for scan in scans:
        place = 0
        for step in scan.protocol["Steps"]:
            if step["Name"] not in order:
                order.insert(place, step["Name"])
            place = order.index(step["Name"]) + 1
            if step["Applied"] and step["Name"] != "Loading":
                done.setdefault(step["Name"], []).append(step)
    sentences = []
    for name in filter(done.__contains__, order):
        known = [_known_words(step, scans[0].is_mrsi) for step in done[name]]
        sentences += [f"{words}{share(count, len(scans))}." for words, count in Counter(known).items() if words]
        if own := Counter(step["Details"] for step, words in zip(done[name], known, strict=True) if not words):
            detail = own.most_common(1)[0][0].rstrip(".")
            source = " (Bilgic et al. 2014)" if "L2" in name + detail and "Bilgic" not in detail else ""
            example = ", for example" if len(own) > 1 else ""
            sentences.append(f"{name}{share(own.total(), len(scans))}{example}: {detail}{source}.")
    return sentences


def _known_words(step: dict[str, Any], is_mrsi: bool) -> str | None:
    # MRSI has steps of the same names that work in other ways, so they speak for themselves.
    ways = (words for start, words in _WAYS.items() if step["Details"].startswith(start))
    return None if is_mrsi else _STEPS.get(step["Name"]) or next(ways, None)


def fitting(scans: Sequence[ScanResults], results: Sequence[Result]) -> list[str]:
    sentences: list[str] = []
    for method in dict.fromkeys(result.method for result in results):
        own = [result.sidecar for result in results if result.method == method]
        ranges = sorted({"{:.1f} to {:.1f}".format(*about["FitRangePpm"]) for about in own if about.get("FitRangePpm")})
        weights = [about["Fit"]["Weights"] for about in own if (about.get("Fit") or {}).get("Weights")]
        files = sorted({f"{one['File']}, SHA-256 {one['SHA256'][:12]}" for one in weights})
        sentences.append(
            f"Spectra were {'also ' * bool(sentences)}fitted{share(len(own), len(scans))}"
            f"{f' from {joined(ranges)} ppm' if ranges else ''} by {_METHODS.get(method, method)}"
            f"{f', with the weights {joined(files)}' if files else ''} (method “{method}”)."
        )
    bases = {
        f"read from {name}" if (name := own_basis(result)) else f"{result.sidecar['Basis']}, {_SIMULATION}"
        for result in results
    }
    sentences.append(f"The basis was {'; or '.join(sorted(bases))}.")
    if count := sum(bool(scan.record.get("b0_lineshape_used")) for scan in scans):
        but = ", except for LCModel" if any(result.method == "lcmodel" for result in results) else ""
        sentences.append(
            f"The lineshape came from a B0 map{share(count, len(scans))} (after Maruyama and Takeshima){but}."
        )
    return sentences


def measures(results: Sequence[Result], column: str) -> list[Result]:
    """The results that have a number in a column."""
    return [result for result in results if any(row[column] == row[column] for row in result.values.values())]


def scaling(scans: Sequence[ScanResults], results: Sequence[Result]) -> list[str]:
    def scans_with(column: str) -> list[ScanResults]:
        having = set(map(id, measures(results, column)))
        return [scan for scan in scans if any(id(result) in having for result in scan.results)]

    sentences = []
    if count := len(scans_with("ratio_tcr")):
        sentences.append(
            f"Levels are given as ratios to total creatine{share(count, len(scans))}, not corrected for relaxation."
        )
    if any("GABA+" in result.values for result in results):
        sentences.append("GABA+ is GABA with the co-edited macromolecule at 3.0 ppm.")
    if count := len(scans_with("ratio_water")):
        sentences.append(f"Uncorrected ratios to the water reference were computed{share(count, len(scans))}.")
    if molal := scans_with("molal_mmol_kg"):
        about = [scan.results[0].sidecar for scan in molal]
        sources = {(one.get("TissueFractions") or {}).get("Source", "") for one in about}
        origins = {
            "built-in segmentation": "mrsflow's segmentation of the T1w image",
            "probability maps": "given tissue maps",
        }
        origin = " or ".join(words for key, words in origins.items() if any(key in source for source in sources))
        grey = spread((scan.record.get("fraction_gm") for scan in molal), ".0%")
        constants = "the user's own" if any(one["Settings"].get("relaxation") for one in about) else "literature"
        sentences.append(
            f"Concentrations in mmol/kg of tissue water were corrected for tissue and relaxation"
            f"{share(len(molal), len(scans))} (Gasparovic et al. 2006; Near et al. 2021), with {constants} constants"
            f"{f' and tissue fractions from {origin}' if origin else ''}."
        )
        sentences += [f"The share of grey matter was {grey}."] if grey else []
    if first := next((result for result in results if scans[0].is_mrsi), None):
        sentences.append(
            f"The values are those of {first.tissue}."
            if first.tissue
            else "The values are means over the quality mask."
        )
    return sentences
