"""`speed` times what it says. Nothing here depends on how fast the machine is."""

import numpy as np
import pytest

from smoothmean.benchmark import _clock, _speed, speed
from smoothmean.benchmark._estimators import BUILT_IN


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(_speed, "ROUNDS", 3)


def test_ratios_on_a_clock_that_only_the_estimators_move(monkeypatch):
    now, calls = [0.0], {"slow": 0}

    def taking(seconds, name=None):
        def estimator(samples, axis):
            now[0] += seconds
            calls[name] = calls.get(name, 0) + 1
            return samples.take(0, axis)

        return estimator

    monkeypatch.setattr(_clock.time, "perf_counter", lambda: now[0])
    monkeypatch.setitem(BUILT_IN, "np.mean", taking(0.002))
    monkeypatch.setitem(BUILT_IN, "sm.mean", taking(0.001))
    monkeypatch.setitem(BUILT_IN, "gentle", taking(0.003))
    table = speed({"slow": taking(3, "slow")})

    assert len(table.rows) == 4 * len(_speed.LAYOUTS)
    seconds = {"np.mean": 0.002, "sm.mean": 0.001, "gentle": 0.003, "slow": 3}
    for row in table.rows:
        assert row["seconds"] == pytest.approx(seconds[row["estimator"]])
        assert row["ratio"] == pytest.approx(row["seconds"] / 0.002)
    assert calls["slow"] == 2 * len(_speed.LAYOUTS)
    assert "100 values 2,000 us 0.50 1.50 1,500" in " ".join(str(table).split())


def test_an_estimator_that_fails_on_one_layout_is_named_with_it():
    with pytest.raises(ValueError, match=r"estimator 'whole' .* on 10,000 rows of 20"):
        speed({"whole": lambda samples, axis: np.mean(samples)})
