"""The findings of the paper's section 4 on a small grid, and the command that reproduces it."""

import math

import numpy as np
import pytest
from scipy import stats

pd = pytest.importorskip("pandas")

import plain  # noqa: E402

from bench.paper import findings, grid  # noqa: E402
from bench.paper.methods import LOG_DELTA, METHODS, Moments  # noqa: E402

TRIALS, SEED = 4000, 2019
# docs/evidence/benchmarks.md explains these, and tests below pin each explanation.
NOT_REPRODUCED = ["add_s comes within 5% of mult_b as variance grows", "mult_b beats mom"]


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame(
        {"data": data, "n": n, **row}
        for data in grid.SIGMAS
        for n in (10, 20, 50)
        for row in grid.measure(data, n, TRIALS, SEED, ratios=[-2, 0, 1, 2])
    )


@pytest.mark.parametrize("claim", findings.FINDINGS)
def test_finding(table, claim):
    holds, evidence = findings.FINDINGS[claim](table)
    assert holds == (claim not in NOT_REPRODUCED), evidence


@pytest.mark.parametrize("claim", findings.FINDINGS)
def test_each_check_rejects_made_up_results(table, rng, claim):
    columns = ["mean", "median", "quantile", "largest"]
    made_up = table.assign(**{name: rng.uniform(1, 2, len(table)) for name in columns})
    assert not findings.FINDINGS[claim](made_up)[0]


def test_add_s_approaches_mult_b_at_a_smaller_scale():
    """The noise fades as variance grows, but its relative entropy stays in the scale."""
    df = 5.1
    entropy = (df + 1) / 2 * (math.log1p(1 / df) + 4 * stats.t.pdf(0, df) / (df - 1))
    experiment = grid.Experiment("normal-high", 20, 200, SEED)
    rows, moment = experiment.centered + 100, experiment.moments(2).second_moment
    shrunk = Moments(moment * LOG_DELTA / (entropy + LOG_DELTA), math.nan)
    np.testing.assert_allclose(
        METHODS["add_s"].estimate(rows, experiment.moments(2)),
        METHODS["mult_b"].estimate(rows, shrunk),
        rtol=1e-4,
    )


def test_mult_b_beats_mom_wherever_that_is_not_the_sample_mean(table):
    assert findings.FINDINGS["mult_b beats mom"](table[table.n > 10])[0]
    at_ten = findings.over_sizes(table, "normal-low").loc[10]
    assert at_ten["mom"] == at_ten["mean"]


@pytest.mark.parametrize("data", grid.SIGMAS)
def test_data_has_the_stated_law(data):
    sigma, experiment = grid.SIGMAS[data], grid.Experiment(data, 20, 1000, SEED)
    law = stats.norm(0, sigma) if data.startswith("normal") else stats.lognorm(sigma)
    assert stats.kstest(experiment.centered.ravel() + law.mean(), law.cdf).pvalue > 1e-3
    assert experiment.moments(-2) == pytest.approx((5 * law.var(), law.var()))


def test_sample_mean_of_normal_data_has_half_normal_deviations(table):
    cell = table.query("data == 'normal-mid' and n == 20 and method == 'mean'").iloc[0]
    law = stats.halfnorm(scale=5 / math.sqrt(20))
    assert cell["mean_se"] == pytest.approx(law.std() / math.sqrt(TRIALS), rel=0.05)
    assert cell["mean"] == pytest.approx(law.mean(), abs=3 * cell["mean_se"])
    assert [cell["median"], cell["quantile"]] == pytest.approx(law.ppf([0.5, 0.98]), rel=0.05)


@pytest.mark.parametrize("name", [*plain.NAMED, "mult_bc"])
def test_methods_get_the_true_moments(name):
    experiment = grid.Experiment("normal-mid", 20, 3, SEED)
    options = {"center": "split", "variance": 25} if name == "mult_bc" else {"noise": name}
    expected = [plain.estimate(x + 10, second_moment=125, **options) for x in experiment.centered]
    deviations = experiment.deviations(2, [name])[name]
    assert deviations == pytest.approx([abs(each.value - 10) for each in expected], abs=1e-9)
    assert METHODS[name].bound(20, experiment.moments(2)) == pytest.approx(expected[0].bound)


@pytest.mark.parametrize("name", METHODS)
def test_one_ratio_stands_for_all_just_where_it_may(name):
    experiment = grid.Experiment("lognormal-low", 20, 50, SEED)
    here, there = (experiment.deviations(ratio, [name])[name] for ratio in (0, -2))
    assert np.allclose(here, there, rtol=0, atol=1e-12) == METHODS[name].shift_equivariant


def test_command(tmp_path, capsys, monkeypatch):
    pytest.importorskip("matplotlib")
    pytest.importorskip("tqdm")
    from bench.paper.__main__ import main

    monkeypatch.setattr(grid, "QUICK_SIZES", (10, 20))
    arguments = ["--quick", "--trials", "100", "--out", str(tmp_path)]
    main([*arguments, "--only", "normal-mid"])
    assert [path.name for path in tmp_path.iterdir()] == ["normal-mid.csv"]
    main([*arguments, "--resume"])
    printed = capsys.readouterr().out
    assert all(claim in printed for claim in findings.FINDINGS)
    assert len(list(tmp_path.glob("paper_*.png"))) == 6
    stored = pd.read_csv(tmp_path / "lognormal-high.csv", comment="#")
    assert len(stored) == 2 * len(grid.QUICK_RATIOS) * 13
