"""A 3D image with its place in the scanner, and the one way that such images are read."""

import math
import zlib
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from scipy import ndimage

from mrsflow.errors import InputError

MAX_VOXELS = 150_000_000
SPACING_LIMITS_MM = (0.1, 10.0)
MAX_EXTENT_MM = 600.0
_MM_PER_UNIT = {"meter": 1000.0, "micron": 0.001}
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    OverflowError,
    zlib.error,
    ImageFileError,
    HeaderDataError,
)


@dataclass(frozen=True)
class Volume:
    """An (x, y, z) or (x, y, z, channel) array. The affine maps voxel centres to scanner RAS, in mm."""

    data: np.ndarray
    affine: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[:3]

    @property
    def spacing_mm(self) -> np.ndarray:
        return spacing_mm(self.affine)

    @property
    def voxel_ml(self) -> float:
        return abs(float(np.linalg.det(self.affine[:3, :3]))) / 1000

    def binned(self, target_mm: float) -> "Volume":
        """Average whole blocks of voxels, to the spacing nearest ``target_mm``."""
        factors = np.clip(np.floor(target_mm / self.spacing_mm + 0.45), 1, self.shape).astype(int)
        return Volume(block_means(self.data, factors), self.affine @ rescaling(factors))

    def cropped(self, low: np.ndarray, high: np.ndarray) -> "Volume":
        return Volume(self.data[tuple(map(slice, low, high))], self.affine @ translation(low))

    def resampled(self, affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Trilinear values at the voxel centres of another grid; zero beyond the image."""
        if self.data.ndim == 4:
            channels = np.moveaxis(self.data, -1, 0)
            return np.stack([Volume(one, self.affine).resampled(affine, shape) for one in channels], -1)
        return ndimage.affine_transform(
            np.ascontiguousarray(self.data, np.float32),
            np.linalg.solve(self.affine, affine),
            output_shape=tuple(shape),
            order=1,
            mode="grid-constant",
        )


def spacing_mm(affine: np.ndarray) -> np.ndarray:
    return np.linalg.norm(affine[:3, :3], axis=0)


def is_singular(affine: np.ndarray) -> bool:
    """Whether an affine is not finite, or flattens space."""
    if affine.shape != (4, 4) or not np.isfinite(affine).all() or not np.allclose(affine[3], (0, 0, 0, 1)):
        return True
    return bool(abs(np.linalg.det(affine[:3, :3])) <= 0.1 * spacing_mm(affine).prod())


def translation(offset: np.ndarray) -> np.ndarray:
    return nib.affines.from_matvec(np.eye(3), np.asarray(offset, float))


def rescaling(factors: np.ndarray) -> np.ndarray:
    """Maps the indices of a grid with voxels ``factors`` times as large, and the same corner, to ours."""
    return nib.affines.from_matvec(np.diag(factors).astype(float), (factors - 1) / 2)


def block_means(data: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Means over blocks of the first three axes; an incomplete last block is dropped."""
    for axis, factor in enumerate(factors):
        if factor > 1:
            rows = np.moveaxis(data, axis, 0)
            end = len(rows) // factor * factor
            total = rows[:end].reshape(-1, factor, *rows.shape[1:]).sum(1, dtype=np.float32)
            data = np.moveaxis(total / np.float32(factor), 0, axis)
    return data


def bounds(mask: np.ndarray, margin: np.ndarray | int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The first and one-past-last index, on each axis, of a mask that is not empty."""
    used = [np.flatnonzero(mask.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    low, high = np.array([(indices[0], indices[-1] + 1) for indices in used]).T
    return np.maximum(low - margin, 0), np.minimum(high + margin, mask.shape)


def read_volume(path: Path) -> Volume:
    """Read a 3D NIfTI image as float32, with zero for NaN. Its size is checked before its data is read."""
    if not path.is_file():
        raise InputError(f"{path.name} is missing, or is a link to a missing file.")
    try:
        image = nib.load(path)
        if not isinstance(image, nib.Nifti1Image):
            raise InputError(f"{path.name} is not a NIfTI image.")
        affine = _checked_affine(image, path.name)
        data = image.get_fdata(dtype=np.float32, caching="unchanged").reshape(image.shape[:3])
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path.name} cannot be read: it is truncated, damaged or not NIfTI.") from error
    return Volume(np.where(np.isfinite(data), data, np.float32(0)), affine)


def _checked_affine(image: nib.Nifti1Image, name: str) -> np.ndarray:
    shape = tuple(int(size) for size in image.shape)
    sizes = " x ".join(map(str, shape))
    if len(shape) < 3 or min(shape[:3]) < 2 or math.prod(shape[3:]) != 1:
        raise InputError(f"{name} is not a single 3D image: its size is {sizes}.")
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"{name} claims {sizes} voxels, more than the limit of {MAX_VOXELS:,}.")
    if image.get_data_dtype().kind not in "iuf":
        raise InputError(f"{name} holds complex or colour values, where magnitudes are needed.")
    affine = np.array(image.affine, float)
    if not (image.header["sform_code"] or image.header["qform_code"]) or is_singular(affine):
        raise InputError(f"{name} does not say where it lies in the scanner: it has no usable sform or qform.")
    affine[:3] *= _MM_PER_UNIT.get(image.header.get_xyzt_units()[0], 1.0)
    spacing, (finest, coarsest) = spacing_mm(affine), SPACING_LIMITS_MM
    if spacing.min() < finest or spacing.max() > coarsest or (spacing * shape[:3]).max() > MAX_EXTENT_MM:
        voxel = " x ".join(f"{step:.3g}" for step in spacing)
        raise InputError(f"{name} has {sizes} voxels of {voxel} mm, which is not an image of a head.")
    return affine
