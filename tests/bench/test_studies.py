"""The machinery of the studies, against known answers."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

pd = pytest.importorskip("pandas")
for extra in ("astropy", "matplotlib", "powerlaw", "statsmodels", "tqdm"):
    pytest.importorskip(extra)

import plain  # noqa: E402

from bench import coverage, study, two_point, worst_law  # noqa: E402
from bench.accuracy import __main__ as accuracy  # noqa: E402
from bench.accuracy import weighted  # noqa: E402
from bench.experiments import __main__ as experiments  # noqa: E402
from bench.experiments.methods import METHODS, linearized  # noqa: E402
from bench.intervals import INTERVALS  # noqa: E402
from bench.populations import HELD_OUT, POPULATIONS, Finite, batches  # noqa: E402
from bench.rivals import RIVALS  # noqa: E402


@pytest.mark.parametrize("name", RIVALS)
def test_rivals_reduce_any_axis(rng, name):
    x = rng.lognormal(size=(30, 4))
    x[:20, 0] = 1  # no median absolute deviation
    each = [RIVALS[name](column, None) for column in x.T]
    np.testing.assert_allclose(RIVALS[name](x, 0), each, rtol=1e-4)
    np.testing.assert_allclose(RIVALS[name](x.T, 1), each, rtol=1e-4)
    assert RIVALS[name](x, None) == pytest.approx(RIVALS[name](x.ravel(), 0))


@pytest.mark.parametrize("n", [5, 20, 37])
def test_winsorized_mean_is_scipys(rng, n):
    x = rng.lognormal(size=n)
    assert RIVALS["winsorized"](x, 0) == pytest.approx(stats.mstats.winsorize(x, 0.1).mean())


def test_huber_solves_proposal_2(rng):
    x = rng.lognormal(0, 2, 50)
    location = RIVALS["Huber"](x, 0)
    target = (len(x) - 1) * stats.norm.expect(lambda u: min(u * u, 1.5**2))

    def clipped(scale):
        return np.clip((x - location) / scale, -1.5, 1.5)

    scale = optimize.brentq(lambda s: np.sum(clipped(s) ** 2) - target, 1e-3, 1e3)
    assert clipped(scale).mean() == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("normal", stats.norm()),
        ("student", stats.t(2.5)),
        ("lognormal", stats.lognorm(1.75)),
        ("pareto", stats.pareto(2.1)),
    ],
)
def test_simulated_populations(rng, name, law):
    assert POPULATIONS[name].mean == pytest.approx(law.mean())
    assert stats.kstest(POPULATIONS[name].draw(rng, 50_000), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("name", "size", "mean"),
    # Table 3 of Clauset, Shalizi and Newman, which gives the fires in hundreds of acres.
    [
        ("fires", 203_785, 90),
        ("cities", 19_447, 9000),
        ("flares", 12_773, 689.41),
        ("words", 18_855, 11.14),
    ],
)
def test_real_populations_are_the_published_ones(name, size, mean):
    assert len(POPULATIONS[name].values) == size
    assert POPULATIONS[name].mean == pytest.approx(mean, rel=0.006)


@pytest.mark.parametrize("values", [[], [1, np.nan], [np.inf]])
def test_a_population_without_a_mean_is_refused(rng, values):
    with pytest.raises(ValueError, match="a population needs finite values"):
        Finite(lambda: values).draw(rng, 3)


def test_batches_are_seeded_and_complete():
    first, again, other = (np.vstack(list(batches("delays", 1000, 150, s))) for s in (1, 1, 2))
    assert first.shape == (150, 1000)
    assert np.isfinite(first).all()
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_new_estimator_and_new_data_take_a_line_each(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(RIVALS, "zero", lambda a, axis: np.zeros(len(a)))
    monkeypatch.setitem(POPULATIONS, "dice", Finite(lambda: range(1, 7)))
    accuracy.main(["--only", "dice", "--trials", "200", "--out", str(tmp_path)])
    rows = pd.read_csv(tmp_path / "dice.csv", comment="#").set_index(["estimator", "n"])
    assert list(rows.loc[("zero", 20), ["bias", "rmse", "q99"]]) == [-3.5, 3.5, 3.5]
    mean = rows.loc["np.mean", 100]
    assert mean.rmse == pytest.approx(math.sqrt(35 / 12 / 100), abs=3 * mean.rmse_se)
    assert "zero" in capsys.readouterr().out
    assert "dice, n = 1000" in (tmp_path / "accuracy.md").read_text("utf-8")
    assert (tmp_path / "accuracy.png").exists()


def test_a_new_estimator_appears_in_every_table(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(RIVALS, "my own mean", lambda a, axis: a.mean(axis))
    names = "normal", "lognormal-1-bad", "survey"
    accuracy.main(["--only", *names, "--trials", "100", "--out", str(tmp_path)])
    headings = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| data")]
    # Each part has a table of RMSE and one of the 99% error, and one of bias unless its mean is 0.
    assert len(headings) == 8
    assert all("my own mean" in heading for heading in headings)
    for name in names:
        rows = pd.read_csv(tmp_path / f"{name}.csv", comment="#").set_index("estimator")
        np.testing.assert_allclose(rows.rmse_ratio["my own mean"], 1)


def test_the_whole_study_ends_with_the_survey(tmp_path, monkeypatch):
    clean, surveys = accuracy.parts()[0], []
    few = [clean._replace(populations={name: POPULATIONS[name] for name in ("normal", "pareto")})]
    monkeypatch.setattr(accuracy, "parts", lambda: few)
    monkeypatch.setattr(accuracy.survey, "main", surveys.append)
    options = ["--quick", "--trials", "100", "--out", str(tmp_path)]
    accuracy.main([*options, "--only", "normal"])
    assert surveys == []
    accuracy.main(options)
    assert surveys == [["--columns", "20", "--trials", "200", "--out", str(tmp_path)]]


WITHOUT_TORCH = """
import sys

class NoTorch:
    def find_spec(self, name, *_):
        if name.partition(".")[0] in ("torch", "transformers", "peft"):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, NoTorch())
import bench.coverage, bench.experiments.__main__, bench.paper.__main__
from bench.accuracy.__main__ import main

main(["--only", "words", "--trials", "100", "--out", sys.argv[1]])
"""


def test_the_accuracy_studies_need_no_pytorch(tmp_path):
    command = [sys.executable, "-c", WITHOUT_TORCH, tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_resume_reuses_only_pieces_with_the_same_settings(tmp_path):
    def measured(*arguments, settings=""):
        calls = []

        def measure(data, n, trials, seed):
            calls.append(data)
            return [{"seed": seed}]

        options = study.parse_options("s", "", ["p", "q"], ["--out", str(tmp_path), *arguments])
        table = study.run(measure, [20], options, settings)
        assert list(table.data) == options.only
        assert set(table.seed) == {options.seed}
        return calls

    assert measured("--only", "q") == ["q"]
    assert measured("--resume") == ["p"]
    assert measured("--resume") == []
    assert measured() == ["p", "q"]
    assert measured("--resume", settings="another estimator") == ["p", "q"]
    assert measured("--resume", "--seed", "1", settings="another estimator") == ["p", "q"]


@pytest.mark.parametrize(
    "bad", [["--trials", "5"], ["--seed", "-1"], ["--only", "r"], ["--out", __file__]]
)
def test_bad_options(bad, capsys):
    with pytest.raises(SystemExit):
        study.parse_options("s", "", ["p", "q"], bad)
    assert bad[0] in capsys.readouterr().err.splitlines()[-1]


def test_coverage_on_normal_data_and_on_rare_events():
    rows = {row["interval"]: row for row in coverage.measure("normal", 20, 2000, 0)}
    for name in ("t", "bootstrap-t", "BCa"):
        assert rows[name]["coverage"] == pytest.approx(0.95, abs=3 * rows[name]["coverage_se"])
    catoni = math.sqrt(2 * math.log(40) / (20 - 2 * math.log(40)))
    student = stats.t.ppf(0.975, 19) / math.sqrt(20)
    assert rows["sm.estimate"]["width"] == pytest.approx(catoni / student)
    # A sample without an event gives an interval of no width, and nearly any other one covers.
    for row in coverage.measure("rare-event", 20, 2000, 0):
        assert row["coverage"] == pytest.approx(1 - 0.98**20, abs=3 * row["coverage_se"])


def test_the_interval_score_charges_forty_for_each_unit_missed():
    assert coverage.score(1, 3, np.array([0.5, 2, 5])) == pytest.approx([22, 2, 82])


def test_bootstrap_t_is_the_textbook_one(rng):
    x = rng.lognormal(size=200)
    resamples = rng.choice(x, (10_000, 200))
    t = (resamples.mean(axis=1) - x.mean()) / stats.sem(resamples, axis=1)
    low, high = INTERVALS["bootstrap-t"](x[None], rng)
    got = (x.mean() - np.ravel([low, high])) / stats.sem(x)
    np.testing.assert_allclose(got, np.quantile(t, [0.975, 0.025]), rtol=0.15)


def test_coverage_command(tmp_path, capsys):
    coverage.main(["--only", "weibull", "--trials", "100", "--out", str(tmp_path)])
    ours = pd.read_csv(tmp_path / "weibull.csv", comment="#").query("interval == 'sm.interval'")
    assert " / ".join(f"{100 * share:.1f}" for share in ours.coverage) in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "law"), [("gamma", stats.gamma(0.05)), ("weibull", stats.weibull_min(0.25))]
)
def test_held_out_laws(rng, name, law):
    assert HELD_OUT[name].mean == pytest.approx(law.mean())
    assert stats.kstest(HELD_OUT[name].draw(rng, 50_000), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", weighted.POPULATIONS)
def test_weighted_populations_have_their_stated_means(rng, name):
    law = weighted.POPULATIONS[name]
    values, weights = law.draw(rng, 400_000).T
    assert abs(stats.ttest_1samp(weights * (values - law.mean), 0).statistic) < 3.5


def test_accuracy_command_on_contaminated_and_weighted_data(tmp_path, capsys):
    accuracy.main(["--only", "survey", "normal-2-bad", "--trials", "100", "--out", str(tmp_path)])
    assert "RMSE over np.average's" in capsys.readouterr().out
    rows = pd.read_csv(tmp_path / "normal-2-bad.csv", comment="#").set_index(["estimator", "n"])
    assert rows.bias["np.mean", 1000] == pytest.approx(2, abs=0.15)
    assert abs(rows.bias["sm.mean, outliers 5%", 1000]) < 0.15


def test_rival_tests_are_scipys(rng):
    control, treatment = rng.lognormal(size=300), rng.lognormal(0.2, size=125)
    cap = np.sort(np.hstack([control, treatment]))[-6:-4] @ [0.24, 0.76]
    for name, limit, trim in (("Welch", np.inf, 0), ("Yuen", np.inf, 0.1), ("99% cap", cap, 0)):
        arms = np.minimum(control, limit), np.minimum(treatment, limit)
        expected = stats.ttest_ind(*arms, equal_var=False, trim=trim).pvalue
        got = METHODS[name]({"values": control}, {"values": treatment}, 0).pvalue
        assert got == pytest.approx(expected)


@pytest.mark.parametrize("name", experiments.SCENARIOS)
def test_scenarios_have_their_stated_lifts(rng, name):
    scenario = experiments.SCENARIOS[name]
    (arms,) = experiments.draws(scenario, (400_000, 400_000), 1, rng)
    control, treatment = linearized(*arms)
    if math.isinf(scenario.lift):
        assert abs(control.mean()) < 0.01 < treatment.mean()
    else:
        assert abs(stats.ttest_ind(control * (1 + scenario.lift), treatment).statistic) < 4


def test_experiments_command(tmp_path, capsys):
    names = "tail-only", "words-weak", "calm-small-arm", "buyers", "dear-plan"
    experiments.main(["--only", *names, "--trials", "200", "--out", str(tmp_path)])
    text = capsys.readouterr().out
    assert all(part in text for part in ("top 0.3% × 4", "9,500:500", "14 looks", "dear plan"))
    for name, best, worst in (
        ("tail-only", "Welch", "Yuen"),
        ("words-weak", "sm.compare", "Welch"),
    ):
        found = pd.read_csv(tmp_path / f"{name}.csv", comment="#").set_index("method").found
        assert found[best] > found[worst]


def test_the_worst_laws_exact_error_matches_a_simulation(rng):
    n, point = 60, np.array([-0.4, 1.0, 2.0, -20])
    draws = rng.random((100_000, n)), np.zeros((100_000, n))
    simulated = worst_law.simulated_error(n, *draws, point)
    assert worst_law.exact_error(n, point) == pytest.approx(simulated, rel=0.02)


def test_worst_law_command(capsys):
    worst_law.main(["--quick"])
    assert "with Normal noise, n = 500" in capsys.readouterr().out


def test_two_point_quantile_matches_a_simulation(rng):
    n, p = 60, 0.05
    estimates = two_point.estimates_by_count(n, math.log(100) / 2)
    by_definition = [plain.estimate(1.0 * (np.arange(n) < ones)).value for ones in range(n + 1)]
    np.testing.assert_allclose(estimates, by_definition, atol=1e-12)
    sizes = np.abs(estimates[rng.binomial(n, p, 10**6)] - p)
    simulated = np.quantile(sizes, 0.99, method="inverted_cdf")
    assert two_point.error_quantiles(estimates, np.array([p]), 0.01) == [simulated]


def test_two_point_worst_case_of_the_sample_mean():
    """It is the coin that shows a one in just over δ of the samples."""
    n, delta = 200, 0.01
    p = 1 - (1 - delta) ** (1 / n)
    expected = (1 / n - p) / math.sqrt(p * (1 - p) * 2 * math.log(1 / delta) / n)
    got = two_point.worst_case(np.arange(n + 1) / n, delta, delta)
    assert got == pytest.approx((expected, p), rel=1e-4)
