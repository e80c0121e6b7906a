"""Names of metabolites, of their sums, and of the other signals that a fit needs."""

import re
from collections.abc import Sequence

import numpy as np

METABOLITES = (
    *("Ala", "Asc", "Asp", "Cr", "GABA", "Glc", "Gln", "Glu", "Gly", "GPC"),
    *("GSH", "Ins", "Lac", "NAA", "NAAG", "PCh", "PCr", "PE", "Scyllo", "Tau"),
)
MEASURED_MM = "Mac"
COEDITED_MM = "MM3co"
CREATINE_CH2 = "-CrCH2"
NAA_UNEDITED = "NAA-ON"
GLX_COEDITING = "Glx-ON"
CORRECTIONS = (CREATINE_CH2, NAA_UNEDITED, GLX_COEDITING)
"""Terms that repair a metabolite's pattern. They take either sign and are not reported."""

SUMS = {
    "tNAA": ("NAA", "NAAG"),
    "tCr": ("Cr", "PCr"),
    "tCho": ("GPC", "PCh", "Cho"),
    "Glx": ("Glu", "Gln"),
    "GABA+": ("GABA", COEDITED_MM),
}
MAJOR = ("tNAA", "tCho", "Ins", "Glx")

_SPELLINGS = {
    **{name.lower(): name for name in (*METABOLITES, "Cho", COEDITED_MM, CREATINE_CH2)},
    **dict.fromkeys(("mi", "mins", "myo", "myoins", "myoinositol", "ino"), "Ins"),
    **dict.fromkeys(("si", "sins", "scy", "scylloins", "scylloinositol"), "Scyllo"),
    **dict.fromkeys(("pcho", "pc", "phosphocholine"), "PCh"),
    **dict.fromkeys(("peth", "pea", "petn"), "PE"),
    **dict.fromkeys(("mac", "mm", "mmexp", "mmmeas", "mmbl", "macro", "macromolecules"), MEASURED_MM),
    **{"glyc": "Gly", "glycine": "Gly", "cre": "Cr", "creatine": "Cr", "pcre": "PCr", "gpcho": "GPC"},
    **{"lactate": "Lac", "taurine": "Tau", "glucose": "Glc", "glutamate": "Glu", "glutamine": "Gln"},
    **{"alanine": "Ala", "aspartate": "Asp", "ascorbate": "Asc", "crch2": CREATINE_CH2},
}


def canonical_name(name: str) -> str:
    """Our spelling of a basis entry's name; an unknown name is kept."""
    return _SPELLINGS.get(re.sub(r"[-_ ]", "", name.lower()), name.strip())


def is_broad(name: str) -> bool:
    """Whether a component is a macromolecule or lipid signal."""
    return name.lower().startswith(("mm", "mac", "lip"))


def reported_quantities(components: Sequence[str]) -> tuple[tuple[str, ...], np.ndarray]:
    """The names that a table lists, and the (quantity, component) matrix that makes them."""
    singles = [name for name in components if not is_broad(name) and name not in CORRECTIONS]
    parts = {name: (name,) for name in sorted(singles, key=str.lower)}
    summed: dict[str, tuple[str, ...]] = {**parts}
    for name, members in SUMS.items():
        present = COEDITED_MM in components if name == "GABA+" else set(members) & set(components)
        if present:
            summed[name] = members
    matrix = np.array([[component in members for component in components] for members in summed.values()])
    return tuple(summed), matrix.astype(float)
