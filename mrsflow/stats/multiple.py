"""Sidak's (1967) correction of a family of tests."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from statsmodels.stats.multitest import multipletests

from mrsflow.stats import ALPHA


def adjust(rows: Sequence[dict[str, Any]], family: Sequence[str], p: str = "p") -> None:
    """Add ``<p>_adjusted`` and ``family_size`` to rows; a family is the rows that agree in the ``family`` columns.

    A row with a ``difference`` also gets the interval that holds for its whole family at once.
    """
    families: dict[tuple, list[dict[str, Any]]] = {}
    for row in rows:
        families.setdefault(tuple(row.get(name) for name in family), []).append(row)
    for members in families.values():
        with np.errstate(divide="ignore"):
            _, adjusted, alpha, _ = multipletests([row[p] for row in members], ALPHA, "sidak")
        for row, value in zip(members, adjusted.tolist(), strict=True):
            row |= {f"{p}_adjusted": value, "family_size": len(members)}
            if "difference" in row:
                half_width = float(special.stdtrit(row["df"], 1 - alpha / 2) * row["se"])
                row |= {"ci_low": row["difference"] - half_width, "ci_high": row["difference"] + half_width}
