"""The basis, and the quantifiers. Each leaves a fit result, or the reason why it was skipped."""

import shlex
from pathlib import Path
from typing import Any

from nipype.interfaces.base import CommandLine, CommandLineInputSpec, File, TraitedSpec, traits

from mrsflow.errors import InputError
from mrsflow.interfaces.base import ScanInput, Stage
from mrsflow.io.store import restore, store
from mrsflow.quantify import lcmodel
from mrsflow.quantify.methods import Unsuitable, basis_for, quantify
from mrsflow.quantify.result import FitResult, Skipped
from mrsflow.settings import DEFAULT_KNOT_PPM, DEFAULT_RANGE_PPM, DEFAULT_STIFFNESS, HYPERFITS_OPTIONS, Settings


class _BasisInputs(ScanInput):
    basis = traits.Str(hash_files=False, desc="a .BASIS file or an FSL-MRS folder; default: simulate")
    basis_files = traits.List(File(), desc="the files of that basis, so that a change in them is noticed")


class _BasisOutputs(TraitedSpec):
    basis_file = File(exists=True)


class PrepareBasis(Stage):
    input_spec = _BasisInputs
    output_spec = _BasisOutputs

    def _work(self, folder: Path) -> dict[str, Any]:
        basis = basis_for(restore(self.inputs.scan_file), Path(self.inputs.basis) if self.inputs.basis else None)
        return {"basis_file": str(store(basis, folder / "basis.npz"))}


class _FitInputs(ScanInput):
    basis_file = File(exists=True, mandatory=True)
    method = traits.Str("lcm", usedefault=True, hash_files=False)
    fit_range_ppm = traits.List(traits.Float, list(DEFAULT_RANGE_PPM), minlen=2, maxlen=2, usedefault=True)
    weights = traits.List(File(exists=True), usedefault=True)
    device = traits.Enum("cpu", "cuda", usedefault=True)
    baseline_stiffness = traits.Float(DEFAULT_STIFFNESS, usedefault=True, desc="of hyperfits")
    knot_ppm = traits.Float(DEFAULT_KNOT_PPM, usedefault=True, desc="of hyperfits")
    water_suppression_correction = traits.Bool(False, usedefault=True, desc="of hyperfits")


class _FitOutputs(TraitedSpec):
    result_file = File(exists=True)


class Quantify(Stage):
    """Fit a preprocessed scan by one method."""

    input_spec = _FitInputs
    output_spec = _FitOutputs

    def _work(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        scan, basis = restore(inputs.scan_file), restore(inputs.basis_file)
        low, high = inputs.fit_range_ppm
        outcome: FitResult | Skipped
        try:
            if inputs.method == "lcmodel":
                outcome = lcmodel.fit_lcmodel(scan, basis, (low, high), folder, _run_lcmodel)
            else:
                options = {name: getattr(inputs, name) for name in ("device", *HYPERFITS_OPTIONS)}
                settings = Settings(fit_range_ppm=(low, high), weights=tuple(map(Path, inputs.weights)), **options)
                outcome = quantify(inputs.method, scan, basis, settings)
        except Unsuitable as reason:
            outcome = Skipped(inputs.method, str(reason))
        return {"result_file": str(store(outcome, folder / "result.npz"))}


class _LCModelInputs(CommandLineInputSpec):
    control_file = File(
        exists=True, mandatory=True, argstr="< %s", desc="names the other files, from the working folder"
    )


class _LCModelOutputs(TraitedSpec):
    coord_file = File()


class LCModel(CommandLine):
    """The user's own ``lcmodel`` executable, found on PATH."""

    _cmd = "lcmodel"
    input_spec = _LCModelInputs
    output_spec = _LCModelOutputs

    def _format_arg(self, name: str, spec: Any, value: Any) -> str:
        # The line goes to a shell, and the path holds the user's labels.
        return spec.argstr % shlex.quote(value)

    def _list_outputs(self) -> dict[str, Any]:
        return {"coord_file": str(Path(lcmodel.COORD_FILE).absolute())}


def _run_lcmodel(folder: Path) -> Path:
    command = LCModel(control_file=str(folder / lcmodel.CONTROL_FILE), terminal_output="file")
    ran = command.run(cwd=str(folder), ignore_exception=True)
    if getattr(ran.runtime, "returncode", None) != 0 or not (folder / lcmodel.COORD_FILE).exists():
        raise InputError("LCModel ended without a fit. Run with -w, and read its messages in the work folder.")
    return folder / lcmodel.COORD_FILE
