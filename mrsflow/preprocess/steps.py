"""The order of the preprocessing steps. The Nipype graph and ``mrsflow.preprocess_scan`` both follow it."""

from collections.abc import Callable

from mrsflow.mrsi.combine import combine_voxels
from mrsflow.mrsi.frequency import map_b0, reference_voxels
from mrsflow.mrsi.lipid import remove_scalp_lipid
from mrsflow.mrsi.masks import find_masks
from mrsflow.mrsi.prediction import predict_backward
from mrsflow.mrsi.water import remove_voxel_water
from mrsflow.preprocess.align import align
from mrsflow.preprocess.average import average, reject_spoiled
from mrsflow.preprocess.coils import combine_coils
from mrsflow.preprocess.eddy import correct_eddy_currents
from mrsflow.preprocess.editing import label_conditions
from mrsflow.preprocess.lipid import remove_lipid
from mrsflow.preprocess.orient import orient
from mrsflow.preprocess.reference import reference, remove_water
from mrsflow.scan import Scan

Steps = tuple[tuple[Callable[..., Scan], tuple[str, ...]], ...]
"""Each function, with the fields of Settings that it takes as keywords."""

STEPS: Steps = (
    (combine_coils, ()),
    (orient, ()),
    (label_conditions, ("edit_pattern",)),
    (align, ("fpc", "weights", "device")),
    (reject_spoiled, ()),
    (average, ()),
    (remove_lipid, ()),
    (correct_eddy_currents, ()),
    (remove_water, ()),
    (reference, ()),
)
# A second copy of a volume may not fit in memory, so these change the FIDs of the scan that they are given.
VOLUME_STEPS: Steps = (
    (combine_voxels, ()),
    (find_masks, ("mask",)),
    (map_b0, ()),
    (remove_scalp_lipid, ()),
    (remove_voxel_water, ()),
    (predict_backward, ()),
    (reference_voxels, ()),
)
