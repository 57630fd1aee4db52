"""The study of faulty senders runs, and its simulation is the real thing."""

import numpy as np
import pytest

for extra in ("sklearn", "torch", "tqdm", "pandas"):
    pytest.importorskip(extra)

import pandas as pd  # noqa: E402
import torch  # noqa: E402
from scipy import stats  # noqa: E402

from bench.learning.senders import tasks, training  # noqa: E402
from bench.learning.senders.__main__ import main  # noqa: E402
from bench.learning.senders.faults import FAULTS, SOUND  # noqa: E402
from bench.learning.senders.methods import BASELINE, METHODS, methods_for  # noqa: E402
from smoothmean.gradient import combine  # noqa: E402


def test_quick_mode_is_complete(tmp_path, monkeypatch):
    stand_in = torch.randn(80, 12), torch.randint(9, (80,)), torch.nn.LayerNorm(4)
    monkeypatch.setattr(tasks, "_last_layer", lambda: stand_in)
    main(["--quick", "--out", str(tmp_path)])
    runs = pd.read_csv(tmp_path / "errors.csv")
    assert runs.groupby(["task", "method"]).size().to_dict() == {
        (task, method): 2 * len(FAULTS) for task in tasks.TASKS for method in methods_for(task)
    }
    poisoned = runs[runs["fault"] == "NaN, always"].groupby("method")
    assert poisoned["ratio"].min()[BASELINE] == 100
    assert poisoned["named"].all()[["guard_ranks", "combine"]].all()


def test_a_sound_plain_run_is_pytorchs_adam_after_clipping():
    def problem():
        return tasks.TASKS["normal"](np.random.default_rng(0), 4)._replace(steps=20)

    sound, rng = [FAULTS[SOUND]], np.random.default_rng(0)
    errors, _ = training.train(problem(), [METHODS[BASELINE]], sound, 0.03, rng)

    same = problem()
    weights = [each.requires_grad_() for each in same.weights]
    optimizer = torch.optim.Adam(weights)
    for rate in np.linspace(0.03, 0, 20, endpoint=False):
        (X, y), optimizer.param_groups[0]["lr"] = same.batch(), rate
        optimizer.zero_grad()
        same.losses(same.predict(weights, X), y).mean().backward()
        torch.nn.utils.clip_grad_norm_(weights, 1)
        optimizer.step()
    expected = same.losses(same.predict(weights, same.test[0]), same.test[1]).mean()
    assert errors.item() == pytest.approx(expected.item(), 1e-4)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("median", lambda x: np.median(x, 0)),
        ("trimmed mean", lambda x: stats.trim_mean(x, 0.125)),
        (
            "combine, reach=2",
            lambda x: np.hstack(combine(zip(*np.hsplit(x, [3]), strict=True), reach=2).value),
        ),
    ],
)
def test_the_methods_are_what_they_are_called(rng, name, expected):
    gradients = rng.standard_cauchy((2, 8, 10)).astype(np.float32)
    found = METHODS[name]()(gradients, [0, 3])
    np.testing.assert_allclose(found, [expected(each) for each in gradients], atol=1e-5)
