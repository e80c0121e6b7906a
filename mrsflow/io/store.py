"""The project's dataclasses as .npz files, which is how they pass between nodes. Nothing is pickled."""

import dataclasses
import importlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from mrsflow.io.atomic import atomic_path

_LARGE_BYTES = 2**24


class _Rows:
    """Picks its rows only when NumPy comes to write them."""

    def __init__(self, plane: np.ndarray, filled: np.ndarray) -> None:
        self._plane, self._filled = plane, filled

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self._plane[self._filled]


def store(value: Any, path: Path) -> Path:
    arrays: dict[str, Any] = {}

    def encode(item: Any) -> Any:
        if isinstance(item, np.ndarray) and item.ndim > 4 and item.nbytes > _LARGE_BYTES:
            # Most of a masked volume is zero. Plane by plane, only the rest is written, and later read.
            planes = []
            for plane in item:
                filled = plane.any(-1)
                planes.append([encode(filled), encode(_Rows(plane, filled))])
            return {"planes": planes, "shape": item.shape, "dtype": item.dtype.str}
        if isinstance(item, np.ndarray | _Rows):
            arrays[key := f"array{len(arrays)}"] = item
            return {"array": key}
        if dataclasses.is_dataclass(item):
            fields = {field.name: encode(getattr(item, field.name)) for field in dataclasses.fields(item)}
            return {"class": [type(item).__module__, type(item).__name__], "fields": fields}
        if isinstance(item, dict):
            return {"dict": {key: encode(entry) for key, entry in item.items()}}
        if isinstance(item, list | tuple):
            return [encode(entry) for entry in item]
        return item.item() if isinstance(item, np.generic) else item

    layout = np.frombuffer(json.dumps(encode(value)).encode(), np.uint8)
    with atomic_path(path) as partial:
        np.savez(partial, layout=layout, **arrays)
    # `encode` refers to itself, and so would keep a volume alive until the next collection.
    arrays.clear()
    return path


def restore(path: str | Path) -> Any:
    """The inverse of ``store``; every sequence comes back as a tuple."""
    with np.load(path, allow_pickle=False) as arrays:

        def decode(item: Any) -> Any:
            if isinstance(item, list):
                return tuple(map(decode, item))
            if not isinstance(item, dict):
                return item
            if "array" in item:
                return arrays[item["array"]]
            if "planes" in item:
                volume: Any = np.zeros(item["shape"], item["dtype"])
                for plane, (filled, rows) in zip(volume, item["planes"], strict=True):
                    plane[decode(filled)] = decode(rows)
                return volume
            if "dict" in item:
                return {key: decode(entry) for key, entry in item["dict"].items()}
            return _own_dataclass(*item["class"])(**{key: decode(entry) for key, entry in item["fields"].items()})

        return decode(json.loads(arrays["layout"].tobytes()))


def _own_dataclass(module: str, name: str) -> Any:
    kind = getattr(importlib.import_module(module), name) if module.startswith("mrsflow.") else None
    if not dataclasses.is_dataclass(kind):
        raise ValueError(f"{module}.{name} is not a type that mrsflow stores")
    return kind
