"""One interface for each preprocessing step. Inputs other than the scan are the function's keywords."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from mrsflow.interfaces.base import ScanInput, ScanOutput, Stage
from mrsflow.io.store import restore, store
from mrsflow.preprocess.align import align
from mrsflow.preprocess.average import average, reject_spoiled
from mrsflow.preprocess.coils import combine_coils
from mrsflow.preprocess.eddy import correct_eddy_currents
from mrsflow.preprocess.editing import label_conditions
from mrsflow.preprocess.orient import orient
from mrsflow.preprocess.reference import reference, remove_water
from mrsflow.scan import OFF, ON, Scan
from mrsflow.settings import FPC_METHODS


class ScanStep(Stage):
    input_spec = ScanInput
    output_spec = ScanOutput
    function: Callable[..., Scan]

    def _work(self, folder: Path) -> dict[str, Any]:
        options = self.inputs.get_traitsfree()
        scan = type(self).function(restore(options.pop("scan_file")), **options)
        return {"scan_file": str(store(scan, folder / "scan.npz"))}


class _LabelInputs(ScanInput):
    edit_pattern = traits.List(traits.Enum(ON, OFF), usedefault=True, desc="overrides header and data")


class _AlignInputs(ScanInput):
    fpc = traits.Enum(*FPC_METHODS, usedefault=True)
    weights = traits.List(File(exists=True), usedefault=True, desc="in place of the shipped networks")
    device = traits.Enum("cpu", "cuda", usedefault=True)


class CombineCoils(ScanStep):
    function = combine_coils


class Orient(ScanStep):
    function = orient


class LabelConditions(ScanStep):
    input_spec = _LabelInputs
    function = label_conditions


class Align(ScanStep):
    input_spec = _AlignInputs
    function = align


class RejectSpoiled(ScanStep):
    function = reject_spoiled


class Average(ScanStep):
    function = average


class CorrectEddyCurrents(ScanStep):
    function = correct_eddy_currents


class RemoveWater(ScanStep):
    function = remove_water


class Reference(ScanStep):
    function = reference


BY_FUNCTION = {interface.function: interface for interface in ScanStep.__subclasses__()}
