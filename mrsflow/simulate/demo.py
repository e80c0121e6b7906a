"""The demo's cohort: raw scans with the faults of real ones."""

from dataclasses import replace
from pathlib import Path

from mrsflow.scan import Acquisition
from mrsflow.simulate.cohort import describe_cohort, write_cohort
from mrsflow.simulate.fieldmaps import write_scan_with_fieldmap
from mrsflow.simulate.scans import MEGA_3T, Recipe, Truth

_RAW = Recipe(
    points=1024,
    transients=32,
    coils=4,
    snr=90,
    residual_water=8j,
    drift_hz=5,
    jitter_hz=0.7,
    jitter_deg=6,
    eddy_rad=0.4,
)
_EDITED = replace(_RAW, acquisition=MEGA_3T, transients=96, coils=2, snr=250)
_COHORT = {
    "sub-01": _RAW,
    "sub-01_acq-mega": _EDITED,
    "sub-02": replace(_RAW, acquisition=Acquisition(123.2, 1 / 2000, 0.035, "sLASER", 2.0), drift_hz=-12),
    "sub-02_acq-mega": replace(_EDITED, factors={"GABA": 1.6}),
    "sub-03": replace(_RAW, acquisition=Acquisition(297.2, 1 / 4000, 0.008, "STEAM", 5.0, 0.032), points=2048),
    "sub-04": replace(_RAW, severity=0.9),
}


def write_demo(root: Path) -> dict[str, Truth]:
    truths = write_cohort(root, _COHORT)
    truths["sub-05"] = write_scan_with_fieldmap(root, "sub-05")
    describe_cohort(root, truths)
    return truths
