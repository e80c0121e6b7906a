"""The order of the preprocessing steps. The Nipype graph and ``mrsflow.preprocess_scan`` both follow it."""

from collections.abc import Callable

from mrsflow.preprocess.align import align
from mrsflow.preprocess.average import average, reject_spoiled
from mrsflow.preprocess.coils import combine_coils
from mrsflow.preprocess.eddy import correct_eddy_currents
from mrsflow.preprocess.editing import label_conditions
from mrsflow.preprocess.orient import orient
from mrsflow.preprocess.reference import reference, remove_water
from mrsflow.scan import Scan

# Each function, with the fields of Settings that it takes as keywords.
STEPS: tuple[tuple[Callable[..., Scan], tuple[str, ...]], ...] = (
    (combine_coils, ()),
    (orient, ()),
    (label_conditions, ("edit_pattern",)),
    (align, ("fpc", "weights", "device")),
    (reject_spoiled, ()),
    (average, ()),
    (correct_eddy_currents, ()),
    (remove_water, ()),
    (reference, ()),
)
