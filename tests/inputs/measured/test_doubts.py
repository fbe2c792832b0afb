"""A poor fit is pointed out with its cause, and a good one is not."""

import html

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from tests.cli.support import mlsis

GAMMA, LOGNORMAL, WIDE = stats.gamma(3.3, scale=0.6), stats.lognorm(0.7, 0, 2), stats.lognorm(0.9)
POOR = {
    "code": (GAMMA, 8, lambda rng: np.append(GAMMA.rvs(297, random_state=rng), [99.0] * 3)),
    "zero": (LOGNORMAL, 11, lambda rng: np.append(LOGNORMAL.rvs(400, random_state=rng), 0.0)),
    "limit": (WIDE, 6, lambda rng: np.maximum(WIDE.rvs(200, random_state=rng), 1.0)),
}
"""The true law, the value above which it fails, and the values as they were recorded."""
CAUSES = {
    "code": ["Far from the other 297 values", "the value 99 (3 times)", "missing = 99."],
    "zero": ["lognormal family suits the other 400 values", "ruled out by the value 0"],
    "limit": ["The least value, 1, occurs", 'as bounds: "<1"'],
}
CLEAN = [GAMMA, LOGNORMAL, stats.norm(100, 10), stats.norm(1, 1), stats.gumbel_r(20, 4)]
CLEAN += [stats.weibull_min(2, 0, 8), stats.weibull_min(10, 0, 50)]
ROUNDINGS = {
    "none": lambda x, std: x,
    "three digits": lambda x, std: np.array([float(f"{value:.3g}") for value in x]),
    "a tenth of the spread": lambda x, std: np.round(x / std * 10) * std / 10,
    "half the spread": lambda x, std: np.round(x / std * 2) * std / 2,
}


def recorded(case, seed=0):
    return POOR[case][2](np.random.default_rng(seed))


def doubt(values, families=None):
    return md.from_data(values, families)._measurements.doubt


def exceed(law, limit, method=None, **options):
    problem = md.Problem(lambda x: limit - x, {"x": law})
    return md.estimate(problem, method, seed=0, progress=False, **options)


def about_the_fit(warnings):
    return [warning for warning in warnings if "fits its measurements poorly" in warning]


@pytest.mark.parametrize("case", POOR)
def test_the_result_names_the_cause(case):
    (warning,) = about_the_fit(exceed(md.from_data(recorded(case)), POOR[case][1]).warnings)
    assert all(words in warning for words in ["The law of x", *CAUSES[case]])


@pytest.mark.parametrize("case", POOR)
def test_the_advice_ends_the_warning_and_gives_the_truth(case):
    (truth, limit, _), values = POOR[case], recorded(case)
    if case == "limit":
        law = md.from_data(stats.CensoredData.left_censored(values, values == 1))
    else:
        law = md.from_data(values, missing={"code": 99, "zero": 0}[case])
    result = exceed(law, limit)
    found = result.to_dict()["fit_range"]
    assert found["lower"] < truth.sf(limit) < found["upper"]
    assert not about_the_fit(result.warnings)


@pytest.mark.parametrize("case", POOR)
def test_hardly_a_poor_fit_goes_without_its_cause(case):
    doubts = [doubt(recorded(case, seed)) or "" for seed in range(20)]
    named = sum(CAUSES[case][-1] in one for one in doubts)
    print(f"{case}: the cause is named in {named} of 20 sets")
    assert named >= 19


@pytest.mark.slow
@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_few_clean_sets_are_doubted(rounding):
    rng, doubted = np.random.default_rng(0), []
    for law in CLEAN:
        for count in [10] * 15 + [30] * 15 + [300] * 8 + [3000] * 3:
            values = ROUNDINGS[rounding](law.rvs(count, random_state=rng), law.std())
            # A value that rounds to 0 does rule out the true family, if that begins at 0.
            if values.min() > law.support()[0]:
                doubted.append(doubt(values) is not None)
    print(f"rounding to {rounding}: {sum(doubted)} of {len(doubted)} sets are doubted")
    assert len(doubted) > 150
    assert np.mean(doubted) <= 0.05


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: np.append(x[:12], -999), "lies the value -999, so that the families"),
        (lambda x: np.append(x, [-999] * 150), "the value -999 (150 times)"),
        (lambda x: np.append(x, [-999, 99, 999]), "the values -999, 99 and 999"),
        (lambda x: np.append(x, [0, 999]), "the value 999"),
        (lambda x: np.append(np.round(x, 1), 9999), "the value 9999"),
        (lambda x: np.append(x, 1e-6), "the value 1e-06"),
        (lambda x: np.append(x, [0] * 100), "use sometimes"),
        (lambda x: np.minimum(x, 5), 'as bounds: ">5"'),
        (lambda x: np.where(x < 1.5, 0.75, x), "The least value, 0.75, occurs"),
        (lambda x: x + 12 * (np.arange(len(x)) % 2), "may mix several populations"),
        (lambda x: 1.0 + (x > 2), "take only 2 levels"),
        (lambda x: stats.CensoredData([*x[x > 1], 999], left=[1] * sum(x <= 1)), "the value 999"),
    ],
)
def test_other_faults_of_these_kinds_are_named(spoil, words):
    assert words in doubt(spoil(LOGNORMAL.rvs(300, random_state=0)))


def test_a_chosen_family_that_does_not_fit_is_pointed_out():
    assert "not tried: lognormal" in doubt(md.gumbel(10, std=1).rvs(500, random_state=0), "normal")


@pytest.mark.parametrize(
    ("method", "options"),
    [(md.FORM(), {}), (md.MonteCarlo(500), {"repeats": 2}), (md.SuS(), {"max_cost": 20})],
)
def test_any_method_warns_once_of_a_likely_failure_and_without_an_answer(method, options):
    result = exceed(md.from_data(recorded("code")), 2, method, **options)
    assert len(about_the_fit(result.warnings)) == 1


def test_the_check_the_summary_and_the_report_say_what_was_read_and_warn(tmp_path):
    values = "stats.CensoredData([4, 5, 7, 5.5, 6, 4.4, 6.2, 5.1, -1, 9999], left=[3.5, 3.5])"
    source = "from scipy import stats\nimport mlsis_dask as md\n"
    source += f"problem = md.Problem(lambda x: 8 - x, {{'x': md.from_data({values}, missing=-1)}})"
    (tmp_path / "model.py").write_text(source)
    made = {}
    exec(source, made)
    result = md.estimate(made["problem"], md.MonteCarlo(200), seed=0, progress=False)
    report = html.unescape(result.report(tmp_path / "report.html").read_text())
    read = "11 values from 3.5 to 9999, 2 of them known only by bounds; 1 more left out as missing"
    for shown in (mlsis("check", tmp_path / "model.py").out, str(result), report):
        assert read in shown
        assert "missing = 9999" in shown
