"""The statistics against published worked examples, against statsmodels' own tables, and under a null."""

from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

from benchmarks.group import null_rates
from mrsflow.stats import Untestable
from mrsflow.stats.agreement import agreement, icc
from mrsflow.stats.anova import Model
from mrsflow.stats.multiple import adjust

# Bland and Altman 1986, table 1: peak flow in l/min by two meters, twice each.
WRIGHT = np.array([494, 395, 516, 434, 476, 557, 413, 442, 650, 433, 417, 656, 267, 478, 178, 423, 427.0])
WRIGHT_AGAIN = np.array([490, 397, 512, 401, 470, 611, 415, 431, 638, 429, 420, 633, 275, 492, 165, 372, 421.0])
MINI = np.array([512, 430, 520, 428, 500, 600, 364, 380, 658, 445, 432, 626, 260, 477, 259, 350, 451.0])
MINI_AGAIN = np.array([525, 415, 508, 444, 500, 625, 460, 390, 642, 432, 420, 605, 227, 467, 268, 370, 443.0])
# O'Brien and Kaiser 1985, table 7: unequal groups, with five hours in each of three phases. Scores are hexadecimal.
OBRIEN_KAISER = """
    control M 124213253223244  control M 445342235345641  control M 565774575476976  control F 547542235344534
    control F 346436786343643  A M 7879999a899ab96  A M 55645778a889b98  A F 235322486566756  A F 334644564154754
    B M 445346768888978  B M 334235475456865  B M 678639ab9687a87  B F 5568646686778a8  B F 223125675267863
    B F 223446679777867  B F 457547786778a87
"""


def test_peak_flow_agreement_is_as_published():
    found = agreement(WRIGHT, MINI)
    assert (found.n, round(found.bias, 1), round(found.sd, 1), round(found.r, 2)) == (17, -2.1, 38.8, 0.94)
    # The paper rounds as it goes, and takes two SDs for the limits.
    assert (found.bias_ci_low, found.bias_ci_high) == pytest.approx((-22.0, 17.8), abs=0.1)
    assert (found.loa_low, found.loa_high) == pytest.approx((-2.1 - 1.96 * 38.8, -2.1 + 1.96 * 38.8), abs=0.1)
    # For single pairs, the noncentral t distribution gives a limit's exact interval.
    exact = found.sd * stats.nct.ppf([0.025, 0.975], 16, 1.96 * np.sqrt(17)) / np.sqrt(17)
    assert [found.loa_high_ci_low, found.loa_high_ci_high] == pytest.approx(found.bias + exact)
    assert [found.loa_low_ci_high, found.loa_low_ci_low] == pytest.approx(found.bias - exact)
    assert found.within_loa_percent == pytest.approx(100 * 16 / 17)
    assert found.p_bias == pytest.approx(stats.ttest_rel(WRIGHT, MINI).pvalue)
    assert found.p_r == pytest.approx(stats.pearsonr(WRIGHT, MINI).pvalue)
    assert found.slope == pytest.approx(np.polyfit((WRIGHT + MINI) / 2, WRIGHT - MINI, 1)[0])


def test_peak_flow_repeatability_is_as_published():
    """The paper's SD of the differences about zero, 28.2 l/min, is the within-subject SD times the root of two."""
    mean = np.mean([MINI, MINI_AGAIN])
    assert agreement(MINI, MINI_AGAIN).cv_percent / 100 * mean * np.sqrt(2) == pytest.approx(28.2, abs=0.05)


def test_icc_is_that_of_shrout_and_fleiss():
    ratings = np.array([[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]])
    assert icc(ratings) == pytest.approx((0.29, 0.019, 0.761), abs=0.001)


def test_repeated_pairs_add_their_variance_but_no_participants():
    person = np.tile(np.arange(17), 2)
    once, copied = asdict(agreement(WRIGHT, MINI)), asdict(agreement(np.tile(WRIGHT, 2), np.tile(MINI, 2), person))
    for name in ("bias_ci_low", "p_bias", "loa_high", "loa_high_ci_high", "p_slope", "p_r", "participants"):
        assert copied[name] == pytest.approx(once[name])
    a, b = np.r_[WRIGHT, WRIGHT_AGAIN], np.r_[MINI, MINI_AGAIN]
    between, within = anova_lm(ols("d ~ C(person)", pd.DataFrame({"d": a - b, "person": person})).fit())["mean_sq"]
    assert agreement(a, b, person).sd ** 2 == pytest.approx((between - within) / 2 + within)


def test_limits_have_intervals_at_any_size():
    rng = np.random.default_rng(3)
    for people, repeats in ((3, 1), (3, 50), (5000, 1), (5000, 2)):
        a, b = rng.normal(10, 1, (2, people * repeats))
        found = agreement(a, b, np.repeat(np.arange(people), repeats))
        assert np.isfinite(list(asdict(found).values())).all()
        assert found.loa_high_ci_low < found.loa_high < found.loa_high_ci_high


def test_unbalanced_split_plot_is_as_published():
    """The type III table that R's car package gives for these data."""
    treatment, gender, scores = np.array(OBRIEN_KAISER.split()).reshape(-1, 3).T
    values = np.array([[int(digit, 16) for digit in row] for row in scores], float)
    within = {"phase": ["pre", "post", "fup"], "hour": list("12345")}
    found = {one.term: one for one in Model(values, within, {"treatment": treatment, "gender": gender}, {}).effects()}
    published = {"treatment": 3.9405, "gender": 3.6591, "treatment:gender": 2.8555, "phase": 16.1329}
    published |= {"treatment:phase": 4.8510, "hour": 16.6857, "phase:hour": 1.1799}
    assert {term: found[term].F for term in published} == pytest.approx(published, abs=1e-4)
    assert (found["treatment"].df1, found["treatment"].df2) == (2, 10)
    assert (found["phase"].epsilon, found["hour"].epsilon) == pytest.approx((0.79953, 0.46028), abs=1e-5)
    assert found["treatment:phase"].p == pytest.approx(0.0126909, abs=1e-6)


def test_unbalanced_ancova_agrees_with_statsmodels():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"g": rng.choice(list("abc"), 40), "s": rng.choice(list("fm"), 40), "age": rng.normal(size=40)}
    )
    table["y"] = rng.normal(size=40) + table.age + (table.g == "a")
    between = {name: table[name].to_numpy(str) for name in "gs"}
    model = Model(table[["y"]].to_numpy(), {}, between, {"age": table[["age"]].to_numpy()})
    fit = ols("y ~ C(g, Sum) * C(s, Sum) + age", table).fit()
    theirs = anova_lm(fit, typ=3).iloc[1:]
    assert [one.F for one in model.effects()] == pytest.approx(list(theirs.F[:-1]))
    assert [one.p for one in model.effects()] == pytest.approx(list(theirs["PR(>F)"][:-1]))
    squares, error = theirs.sum_sq.iloc[0], theirs.sum_sq.iloc[-1]
    assert model.effects()[0].partial_eta_squared == pytest.approx(squares / (squares + error))
    cells = fit.predict(pd.DataFrame({"g": list("aacc"), "s": list("fmfm"), "age": table.age.mean()}))
    overall, in_men = model.compare("g", "a", "c", {}), model.compare("g", "a", "c", {"s": "m"})
    assert (overall.mean_a, overall.mean_b) == pytest.approx((cells[:2].mean(), cells[2:].mean()))
    assert in_men.difference == pytest.approx(cells[1] - cells[3])
    assert model.compare("s", "f", "m", {}).p == pytest.approx(model.effects()[1].p)


def test_comparisons_are_t_tests_on_their_own_cells():
    values = np.random.default_rng(1).normal(size=(12, 2)) * [1, 10]
    group = np.repeat(["a", "b"], [4, 8])
    one = Model(values, {"m": ["x", "y"]}, {"g": group}, {}).compare("g", "a", "b", {"m": "x"})
    theirs = stats.ttest_ind(values[:4, 0], values[4:, 0])
    assert (one.t, one.p, one.cohen_d) == pytest.approx((*theirs, theirs[0] * np.sqrt(1 / 4 + 1 / 8)))
    paired = Model(values, {"m": ["x", "y"]}, {}, {}).compare("m", "x", "y", {})
    assert (paired.t, paired.p) == pytest.approx(tuple(stats.ttest_rel(*values.T)))


def test_sidak_adjusts_each_family_and_its_intervals_alike():
    p = 1 - 0.95 ** (1 / 3)
    edge = {"p": p, "difference": stats.t.isf(p / 2, 9), "se": 1.0, "df": 9}
    rows = [{"term": "a", **edge}, {"term": "a", "p": 1e-30}, {"term": "a", "p": 1.0}, {"term": "b", "p": 0.04}]
    adjust(rows, ["term"])
    assert [row["p_adjusted"] for row in rows] == pytest.approx([0.05, 3e-30, 1, 0.04], rel=1e-6, abs=0)
    assert rows[0]["ci_low"] == pytest.approx(0, abs=1e-8)


def test_false_positives_stay_at_their_nominal_rate():
    studies = 1500
    for name, rate in null_rates(studies, seed=1).items():
        assert rate == pytest.approx(0.05, abs=3.5 * np.sqrt(0.05 * 0.95 / studies)), name


def test_unequal_spreads_are_noticed():
    values = np.random.default_rng(2).normal(size=(40, 1)) * np.repeat([5, 1], [10, 30])[:, None]
    assert Model(values, {}, {"g": np.repeat(["a", "b"], [10, 30])}, {}).p_equal_variances() < 0.01


@pytest.mark.parametrize(
    ("values", "between", "covariates", "cause"),
    [
        ([1], {"g": "a"}, {}, "needs 3 participants"),
        ([1, 2, 3], {"g": "aaa"}, {}, "Every participant has g a"),
        ([1, 2, 3, 5], {"g": "aaab"}, {}, "Only one participant has g b"),
        ([1, 2, 3, 5, 8, 9], {"g": "aaaabb", "s": "ffmmff"}, {}, "No participant has g b and s m"),
        ([0, 0, 0, 0], {"g": "aabb"}, {}, "do not vary"),
        ([1, 2, 3, 5], {"g": "aabb"}, {"site": [1, 1, 2, 2]}, "g, site cannot be told apart"),
        ([1, 2, 3, 5], {"g": "aabb"}, {"age": [3, 3, 3, 3]}, "age is the same"),
        ([1, 2, 3, 5], {"g": "aabb"}, {"age": [1, 2, 4, 3], "mass": [2, 1, 1, 5]}, "too few"),
    ],
)
def test_what_cannot_be_tested_gives_a_sentence(values, between, covariates, cause):
    factors = {name: np.array(list(labels)) for name, labels in between.items()}
    columns = {name: np.array([column], float).T for name, column in covariates.items()}
    with pytest.raises(Untestable, match=cause):
        Model(np.array([values], float).T, {}, factors, columns).effects()
