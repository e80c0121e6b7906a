"""Analysis of variance with factors between and within participants, covariates, and comparisons of means.

A participant is one row, whose columns are the cells of the factors that vary within participants. Each such factor
turns the columns into orthonormal contrasts, which are regressed on what varies between participants. That gives
the exact split-plot tests, with type III sums of squares, for groups of any sizes.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, product

import numpy as np
from scipy import linalg, special, stats
from statsmodels.regression.linear_model import OLS

from mrsflow.stats import FEWEST_PARTICIPANTS, Untestable

Levels = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Effect:
    term: str
    F: float
    df1: float
    df2: float
    p: float
    epsilon: float
    """Greenhouse and Geisser's factor, which the degrees of freedom already include."""
    partial_eta_squared: float


@dataclass(frozen=True)
class Comparison:
    """Of the estimated marginal means of two levels, a - b."""

    mean_a: float
    mean_b: float
    difference: float
    se: float
    t: float
    df: int
    p: float
    cohen_d: float


class Model:
    """``values`` are (participant, cell), with the cells of ``within`` in C order.

    ``between`` gives each participant's level of a factor, and ``covariates`` their (participant, column) values.
    """

    def __init__(
        self,
        values: np.ndarray,
        within: Levels,
        between: Mapping[str, np.ndarray],
        covariates: Mapping[str, np.ndarray],
    ) -> None:
        self.n = len(values)
        if self.n < FEWEST_PARTICIPANTS:
            raise Untestable(f"It needs {FEWEST_PARTICIPANTS} participants with every value, and has {self.n}.")
        self.levels = {name: sorted(set(labels.tolist())) for name, labels in between.items()} | dict(within)
        self._within, self._between, self._values = list(within), list(between), values
        self._cells = self._occupied_cells(between)
        codes = {
            name: _contrasts(len(self.levels[name]))[np.searchsorted(self.levels[name], labels)]
            for name, labels in between.items()
        }
        blocks = {
            term: reduce(_interact, (codes[name] for name in term), np.ones((self.n, 1))) for term in _terms(codes)
        }
        blocks |= {(name,): _standardised(name, columns) for name, columns in covariates.items()}
        ends = np.cumsum([block.shape[1] for block in blocks.values()])
        self._columns = {term: slice(end - blocks[term].shape[1], end) for term, end in zip(blocks, ends, strict=True)}
        design = np.hstack(list(blocks.values()))
        self._df = self.n - design.shape[1]
        if self._df < 1:
            raise Untestable(f"{self.n} participants are too few for the {design.shape[1]} parameters of the model.")
        if np.linalg.matrix_rank(design, tol=1e-6) < design.shape[1]:
            raise Untestable(f"The effects of {', '.join([*between, *covariates])} cannot be told apart.")
        fit = OLS(values, design).fit()
        self._coefficients = fit.params.reshape(design.shape[1], -1)
        self._unscaled = fit.normalized_cov_params
        self._residuals = values - design @ self._coefficients

    def _occupied_cells(self, between: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """A mask of the participants of each combination of levels."""
        for name, levels in self.levels.items():
            if len(levels) < 2:
                raise Untestable(f"Every participant has {name} {levels[0]}, so there is nothing to compare.")
        cells = []
        for cell in product(*(self.levels[name] for name in between)):
            members = np.ones(self.n, bool)
            for name, level in zip(between, cell, strict=True):
                members &= between[name] == level
            if members.sum() < 2:
                named = " and ".join(f"{name} {level}" for name, level in zip(between, cell, strict=True))
                count = "Only one participant" if members.any() else "No participant"
                raise Untestable(f"{count} has {named}; each group needs at least two.")
            cells.append(members)
        return cells

    def effects(self) -> list[Effect]:
        effects = []
        for inner in _terms(self._within):
            sizes = {name: len(self.levels[name]) for name in self._within}
            parts = (_contrasts(size) if name in inner else np.ones((size, 1)) for name, size in sizes.items())
            contrasts = _kron([np.ones((1, 1)), *parts])
            error, count = self._error(contrasts), contrasts.shape[1]
            epsilon = float(np.trace(error) ** 2 / (count * (error**2).sum()))
            for outer, columns in self._columns.items():
                if outer or inner:
                    estimate = self._coefficients[columns] @ contrasts
                    squares = (estimate * np.linalg.solve(self._unscaled[columns, columns], estimate)).sum()
                    ratio = float(squares / len(estimate) / (np.trace(error) / self._df))
                    df1, df2 = len(estimate) * count * epsilon, self._df * count * epsilon
                    share = float(squares / (squares + np.trace(error)))
                    p = float(special.fdtrc(df1, df2, ratio))
                    effects.append(Effect(":".join(outer + inner), ratio, df1, df2, p, epsilon, share))
        return effects

    def compare(self, factor: str, a: str, b: str, at: Mapping[str, str]) -> Comparison:
        """At the levels in ``at``, averaged equally over other factors, and at the covariates' means."""
        (row_a, cells_a), (row_b, cells_b) = (self._mean_weights({**at, factor: level}) for level in (a, b))
        row, cells = (row_a, cells_a - cells_b) if factor in self._within else (row_a - row_b, cells_a)
        # The error is that of these very cells: pooling it over metabolites of different size would mislead.
        sd = np.sqrt(self._error(cells[:, None]).item() / self._df)
        difference, se = row @ self._coefficients @ cells, sd * np.sqrt(row @ self._unscaled @ row)
        return Comparison(
            float(row_a @ self._coefficients @ cells_a),
            float(row_b @ self._coefficients @ cells_b),
            float(difference),
            float(se),
            float(difference / se),
            self._df,
            float(2 * special.stdtr(self._df, -abs(difference / se))),
            float(difference / sd),
        )

    def p_equal_variances(self) -> float | None:
        """Brown and Forsythe's test of the groups' spreads; None without groups of three or more."""
        groups = [self._residuals[members].mean(1) for members in self._cells]
        if len(groups) < 2 or min(map(len, groups)) < 3:
            return None
        return float(stats.levene(*groups).pvalue)

    def _error(self, contrasts: np.ndarray) -> np.ndarray:
        residuals = self._residuals @ contrasts
        if np.abs(residuals).max() <= 1e-10 * np.abs(self._values).max():
            raise Untestable("The values do not vary.")
        return residuals.T @ residuals

    def _mean_weights(self, at: Mapping[str, str]) -> tuple[np.ndarray, np.ndarray]:
        """The weights on the coefficients' rows and columns that give a marginal mean."""

        def weights(name: str) -> np.ndarray:
            chosen = np.array([at.get(name, level) == level for level in self.levels[name]])
            return chosen / chosen.sum()

        row = np.zeros(len(self._coefficients))
        for term in _terms(self._between):
            codes = (weights(name) @ _contrasts(len(self.levels[name])) for name in term)
            row[self._columns[term]] = _kron(codes)
        return row, _kron(map(weights, self._within))


def _terms(factors: Sequence[str] | Mapping[str, np.ndarray]) -> Iterator[tuple[str, ...]]:
    """The grand mean, each factor, and every interaction."""
    for order in range(len(factors) + 1):
        yield from combinations(factors, order)


def _contrasts(levels: int) -> np.ndarray:
    return linalg.helmert(levels).T


def _kron(parts: Iterable[np.ndarray]) -> np.ndarray:
    return reduce(np.kron, [np.ones(1), *parts])


def _interact(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _standardised(name: str, columns: np.ndarray) -> np.ndarray:
    """Centred, so that other effects hold at the covariate's mean."""
    if not columns.size or (columns.std(0) <= 1e-12 * np.abs(columns).max(0)).any():
        raise Untestable(f"The covariate {name} is the same for every participant.")
    return (columns - columns.mean(0)) / columns.std(0)
