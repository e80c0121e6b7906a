"""How well two measurements of the same thing agree: Bland and Altman's analysis, correlation and reliability."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from mrsflow.stats import FEWEST_PARTICIPANTS, Untestable

_Z = 1.96


@dataclass(frozen=True)
class Agreement:
    """Of the differences a - b. Intervals hold 95%, and rest on the number of participants, not of pairs."""

    n: int
    participants: int
    bias: float
    bias_ci_low: float
    bias_ci_high: float
    p_bias: float
    sd: float
    loa_low: float
    loa_low_ci_low: float
    loa_low_ci_high: float
    loa_high: float
    loa_high_ci_low: float
    loa_high_ci_high: float
    within_loa_percent: float
    slope: float
    p_slope: float
    r: float
    p_r: float
    icc: float
    icc_ci_low: float
    icc_ci_high: float
    cv_percent: float


def agreement(a: np.ndarray, b: np.ndarray, participant: np.ndarray | None = None) -> Agreement:
    """Bland and Altman (1986). Pairs of one ``participant`` are repeated measures (Bland and Altman 2007)."""
    _, person, counts = np.unique(
        np.arange(len(a)) if participant is None else participant, return_inverse=True, return_counts=True
    )
    people = len(counts)
    if people < FEWEST_PARTICIPANTS:
        raise Untestable(f"It needs {FEWEST_PARTICIPANTS} participants with both values, and has {people}.")
    difference, level = a - b, (a + b) / 2
    own_difference, own_level = (np.bincount(person, values) / counts for values in (difference, level))
    if min(map(np.ptp, (a, b, own_difference, own_level))) <= 1e-12 * np.abs(level).max():
        raise Untestable("The values, or their differences, do not vary.")

    bias, between = own_difference.mean(), own_difference.var(ddof=1)
    # A participant's mean holds 1/m of the variance within that participant; a single pair holds all of it.
    repeats = max(len(a) - people, 1)
    within = (1 - np.mean(1 / counts)) * ((difference - own_difference[person]) ** 2).sum() / repeats
    sd = np.sqrt(between + within)
    t = special.stdtrit(people - 1, 0.975)
    bias_se = np.sqrt(between / people)
    inward, outward = _limit_margins(bias_se, np.array([between, within]), np.array([people - 1, repeats]))
    low, high = bias - _Z * sd, bias + _Z * sd
    trend = stats.linregress(own_level, own_difference)
    r = float(np.corrcoef(a, b)[0, 1])
    return Agreement(
        len(a),
        people,
        *_with_interval(bias, t * bias_se, t * bias_se),
        float(2 * special.stdtr(people - 1, -abs(bias) / bias_se)),
        float(sd),
        *_with_interval(low, outward, inward),
        *_with_interval(high, inward, outward),
        float(100 * np.mean((low <= difference) & (difference <= high))),
        float(trend.slope),
        float(trend.pvalue),
        r,
        float(special.betainc(people / 2 - 1, 0.5, max(1 - r**2, 0))),
        *icc(np.stack([a, b], 1), people),
        float(100 * np.sqrt(np.mean(difference**2) / 2) / level.mean()),
    )


def _limit_margins(bias_se: float, variances: np.ndarray, dfs: np.ndarray) -> tuple[float, float]:
    """How far a limit's interval reaches toward the bias and away from it, given the variances between and within.

    Bland and Altman's own symmetric interval holds the true limit too seldom. With one variance the noncentral t
    is exact (Carkeet 2015); two are combined as by Zou (2013).
    """
    sd = np.sqrt(variances.sum())
    if not variances[1]:
        near, far = bias_se * special.nctdtrit(dfs[0], _Z * sd / bias_se, [0.025, 0.975])
        return _Z * sd - near, far - _Z * sd
    below, above = (np.linalg.norm(variances * (dfs / special.chdtri(dfs, tail) - 1)) for tail in (0.025, 0.975))
    inward, outward = _Z * np.hypot(bias_se, np.sqrt([sd**2 - below, sd**2 + above]) - sd)
    return inward, outward


def _with_interval(value: float, below: float, above: float) -> tuple[float, float, float]:
    return float(value), float(value - below), float(value + above)


def icc(values: np.ndarray, independent: int | None = None) -> tuple[float, float, float]:
    """ICC(2,1) of (target, measurement) values, and its 95% interval (Shrout and Fleiss 1979).

    It is the two-way form for absolute agreement of single measurements. ``independent`` is the number of targets
    that the interval may count, where some rows repeat a person.
    """
    rows, k = values.shape
    by_row, by_column = values.mean(1, keepdims=True), values.mean(0, keepdims=True)
    targets, judges = k * by_row.var(ddof=1), rows * by_column.var(ddof=1)
    error = ((values - by_row - by_column + values.mean()) ** 2).sum() / ((rows - 1) * (k - 1))
    offset = (judges - error) / rows
    estimate = (targets - error) / (targets + (k - 1) * error + k * offset)
    n = independent or rows
    # Satterthwaite's degrees of freedom for the two mean squares that make up the disagreement.
    of_judges, of_error = k * estimate * judges / rows, (1 - estimate + k * estimate * (1 - 1 / rows)) * error
    df = max((of_judges + of_error) ** 2 / (of_judges**2 / (k - 1) + of_error**2 / ((n - 1) * (k - 1))), 1)
    bounds = targets / special.fdtri(n - 1, df, 0.975), targets * special.fdtri(df, n - 1, 0.975)
    low, high = ((bound - error) / (bound + (k - 1) * error + k * offset) for bound in bounds)
    return float(estimate), float(low), float(high)
