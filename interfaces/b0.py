"""The node that gives the basis the lineshape of the scan's field map."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from mrsflow.b0.patching import patch_b0
from mrsflow.interfaces.base import ScanInput, Stage
from mrsflow.io.fieldmaps import FieldmapFiles
from mrsflow.io.store import restore, store
from mrsflow.settings import DEFAULT_PATCHES, DEFAULT_RANGE_PPM, MAX_PATCHES


class _PatchInputs(ScanInput):
    basis_file = File(exists=True, mandatory=True)
    images = traits.List(File(), minlen=1, maxlen=2, mandatory=True, desc="a map, a phase difference, or two phases")
    sidecars = traits.List(traits.List(File()), mandatory=True, desc="for each image, the most general first")
    magnitude = File()
    patches = traits.Range(1, MAX_PATCHES, DEFAULT_PATCHES, usedefault=True, desc="along each edge of the voxel")
    fit_range_ppm = traits.List(traits.Float, list(DEFAULT_RANGE_PPM), minlen=2, maxlen=2, usedefault=True)


class _PatchOutputs(TraitedSpec):
    basis_file = File(exists=True)
    b0_file = File(exists=True)


class PatchB0(Stage):
    input_spec = _PatchInputs
    output_spec = _PatchOutputs

    @classmethod
    def for_files(cls, files: FieldmapFiles, **inputs: Any) -> "PatchB0":
        if files.magnitude:
            inputs["magnitude"] = str(files.magnitude)
        sidecars = [list(map(str, own)) for own in files.sidecars]
        return cls(images=list(map(str, files.images)), sidecars=sidecars, **inputs)

    def _work(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        files = FieldmapFiles(
            tuple(map(Path, inputs.images)),
            tuple(tuple(map(Path, own)) for own in inputs.sidecars),
            Path(inputs.magnitude) if inputs.magnitude else None,
        )
        low, high = inputs.fit_range_ppm
        scan, basis = restore(inputs.scan_file), restore(inputs.basis_file)
        basis, result = patch_b0(scan, basis, files, inputs.patches, (low, high))
        return {"basis_file": str(store(basis, folder / "basis.npz")), "b0_file": str(store(result, folder / "b0.npz"))}
