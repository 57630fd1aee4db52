"""What robustify clips and what it keeps, against a plain statement of its rule."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402

from smoothmean.torch import Guard, robustify  # noqa: E402
from smoothmean.torch._guard.rule import limit_of_a_few  # noqa: E402


class Probe:
    """A guarded dense layer that is handed its output's gradient."""

    def __init__(self, dtype=torch.float32, **options):
        self.layer, self.dtype = nn.Linear(3, 2, dtype=dtype), dtype
        self.guard = robustify(self.layer, **options)

    def __call__(self, gradient, inputs=None):
        gradient = torch.as_tensor(gradient, dtype=self.dtype)
        inputs = np.ones((len(gradient), 3)) if inputs is None else inputs
        self.layer.zero_grad()
        self.layer(torch.as_tensor(inputs, dtype=self.dtype)).backward(gradient)
        return self.guard.factors[""].numpy()

    def settle(self, rng, batches=40, rows=64):
        for _ in range(batches):
            self(rng.normal(size=(rows, 2)) / rows)
        return self


def knee(values, budget):
    def excess(log_knee):
        return np.minimum((values / math.exp(log_knee)) ** 2, 1).sum() - budget

    return math.exp(brentq(excess, -50, 100, xtol=1e-13))


def stated_limit(passes, memory, log_delta, outliers):
    """τ as the manual states it, from the remembered sizes of each pass so far."""
    recent = passes
    while len(recent) - 1 >= max(16, 2 * log_delta) and sum(map(len, recent[1:])) >= memory:
        recent = recent[1:]
    sizes = np.concatenate(recent)
    budget = np.clip(len(sizes) / 100, log_delta / 2, 4 * log_delta)
    limit = knee(sizes, budget + outliers * len(sizes))
    if len(recent) > log_delta:
        limit = min(limit, knee(np.array([np.linalg.norm(each) for each in recent]), log_delta / 2))
    witnesses = np.sort(np.concatenate([np.sort(each)[-8:] for each in passes]))
    rank = math.ceil(4 * log_delta + outliers * sum(map(len, passes)))
    return max(limit, witnesses[-rank]) if rank <= len(witnesses) else limit


@pytest.mark.parametrize(("delta", "outliers"), [(0.01, 0), (0.2, 0), (1e-4, 0), (0.01, 0.07)])
def test_factors_follow_the_stated_rule(rng, delta, outliers):
    memory, log_delta = 600, -math.log(delta)
    probe = Probe(torch.float64, delta=delta, outliers=outliers, memory=memory)
    passes, new, limit, clipped = [], [], None, 0
    for step in range(1, 121):
        n = int(rng.integers(20, 50))
        inputs, gradient = rng.standard_t(1.5, (n, 3)), rng.standard_t(2, (n, 2)) / n
        gradient *= 1e6 if step == 30 else 1
        lengths = np.sqrt((inputs**2).sum(axis=1) + 1)
        sizes = n * lengths * np.linalg.norm(gradient, axis=1)
        new.append((lengths, sizes))
        before = limit
        if len(new) >= min(16, step // 4):
            pooled = np.concatenate([A for A, _ in new])
            m = len(pooled)
            usual = knee(pooled, max(math.sqrt(m), m / 8) + outliers * m)
            passes += [r * np.minimum(1, usual / A) ** 2 for A, r in new]
            limit, new = stated_limit(passes, memory, log_delta, outliers), []
        share = (before or limit) / sizes
        expected = np.minimum.reduce([np.ones(n), share, 8 * share**2])

        np.testing.assert_allclose(probe(gradient, inputs), expected, rtol=1e-9)
        weight = (expected[:, None] * gradient).T @ inputs
        np.testing.assert_allclose(probe.layer.weight.grad, weight, rtol=1e-8)
        clipped += (expected < 1).sum()
    assert clipped > 40  # the comparison is not of ones alone


def test_a_layer_behind_another_has_four_times_the_limit(rng):
    """The second layer is the identity, and the first has long inputs in one row."""
    model = nn.Sequential(nn.Linear(1, 1), nn.Linear(1, 1)).double()
    nn.init.zeros_(model[0].weight), nn.init.ones_(model[1].weight)
    alone = nn.Linear(1, 1).double()
    guards = robustify(model), robustify(alone)
    for length in [1] * 20 + [60]:
        x, gradient = torch.ones(64, 1).double(), torch.tensor(rng.normal(size=(64, 1)))
        x[0], gradient[0] = length, 1
        model(x).backward(gradient), alone(x).backward(gradient)
    assert guards[0].factors["1"][0] == 1
    assert guards[0].factors["0"][0] == pytest.approx(4 * float(guards[1].factors[""][0]))
    assert guards[0].factors["0"][0] < 1


def test_light_tails_are_left_alone(rng):
    probe = Probe()
    assert all((probe(rng.normal(size=(64, 2))) == 1).all() for _ in range(60))


@pytest.mark.parametrize("background", [0, 1e-4])
def test_rare_rows_are_kept_once_they_have_recurred(rng, background):
    """4L is 19 rows, and a few more may come before the next refresh."""
    probe, kept = Probe(), []
    for _ in range(300):
        is_rare = rng.random(64) < 0.005
        gradient = np.where(is_rare[:, None], 1.0, background * rng.normal(size=(64, 2)))
        kept += probe(gradient)[is_rare].tolist()
    assert len(kept) > 60
    assert min(kept[30:]) > 0.999


@pytest.mark.parametrize(("every", "is_kept"), [(2, True), (40, True), (60, False)])
def test_a_large_size_is_kept_if_it_comes_19_times_in_1000_passes(rng, every, is_kept):
    probe = Probe()
    for step in range(1201):
        gradient = rng.normal(size=(16, 2))
        if step % every == 0:
            gradient[0] = [100, 0]
        factors = probe(gradient)
    assert factors[0] > 0.999 if is_kept else factors[0] < 0.3


def test_a_tail_is_clipped_where_its_law_says(rng):
    law, memory = stats.lognorm(1.25), 20_000

    def excess(limit):
        squares = law.expect(np.square, ub=limit) / limit**2 + law.sf(limit)
        return memory * squares - 4 * math.log(100)

    probe = Probe(memory=memory)
    for batch in law.rvs((30, 1000), random_state=rng):
        probe(batch[:, None] * [1, 0])
    assert 500 * probe(np.full((1000, 1), 500) * [1, 0])[0] == pytest.approx(
        brentq(excess, 5, 999), rel=0.15
    )


@pytest.mark.parametrize(("outliers", "is_kept"), [(0, True), (0.1, False)])
def test_steady_contamination_needs_outliers(rng, outliers, is_kept):
    probe = Probe(outliers=outliers)
    for _ in range(40):
        gradient = rng.normal(size=(64, 2))
        gradient[:3] = 1e6
        factors = probe(gradient)
    assert (factors[:3] == 1).all() if is_kept else (factors[:3] < 1e-5).all()


def test_wild_inputs_are_clipped_however_often_they_come(rng):
    probe = Probe()
    for _ in range(40):
        inputs, gradient = rng.normal(size=(64, 3)), rng.normal(size=(64, 2))
        inputs[:3], gradient[:3] = 300, 300
        assert (probe(gradient, inputs)[:3] < 1e-4).all()


@pytest.mark.parametrize("rows", [1, 64, 4096])
def test_wholly_bad_batches_are_clipped(rng, rows):
    probe = Probe().settle(rng, rows=rows)
    for _ in range(2):
        assert (probe(np.full((rows, 2), 1e9)) < 1e-6).all()
        probe.settle(rng, 3, rows)


@pytest.mark.parametrize(
    ("rows", "earlier"), [*((1, earlier) for earlier in range(1, 9)), (2, 0), (4, 0), (4, 1)]
)
@pytest.mark.parametrize("delta", [0.01, 1e-4])
def test_one_sound_row_is_enough_to_clip_a_gross_one(rng, rows, earlier, delta):
    probe, gradient = Probe(delta=delta).settle(rng, earlier, rows), rng.normal(size=(rows, 2))
    gradient[0] = 1e9
    assert probe(gradient)[0] * 1e9 < 1


def test_a_wild_first_row_passes_but_does_not_vouch_for_another(rng):
    probe, wild = Probe(), [[1e9, 0]]
    assert probe(wild) == 1
    assert probe.settle(rng, 1, 1)(wild) * 1e9 < 1


@pytest.mark.parametrize(
    ("earlier", "limit"),
    [
        ([2], 2000),
        ([2, 5], 2000),
        ([0, 0, 2], 2000),
        ([1, 2, 5], 2 * 1000**0.5),
        ([1, 1, 2, 5], 20),
    ],
)
def test_the_first_rows_are_judged_by_the_second_largest(earlier, limit):
    probe = Probe(torch.float64)
    for size in earlier:
        probe([[size, 0]])
    assert probe([[2 * limit, 0]]) == pytest.approx(0.5)


def test_sound_first_rows_are_hardly_ever_clipped(rng):
    """Sizes that may lie near 0, as residuals do, are the hardest case."""
    runs = torch.tensor(np.abs(rng.normal(size=(1000, 5))))
    clipped = sum(bool(run[m] > limit_of_a_few(run[:m])) for run in runs for m in range(1, 5))
    assert clipped < 20  # of 4,000


def test_lasting_growth_is_followed_and_the_past_is_forgotten(rng):
    probe = Probe().settle(rng)
    factors = [probe(1e6 * rng.normal(size=(64, 2))) for _ in range(20)]
    assert factors[0].max() < 1e-3
    assert factors[-1].min() == 1
    gradient = rng.normal(size=(64, 2)) / 64
    gradient[0] = 10
    assert probe.settle(rng, 1040)(gradient)[0] < 0.1


def test_a_short_last_batch_is_not_mistaken_for_a_wild_one(rng):
    assert (Probe().settle(rng)(rng.normal(size=(2, 2)) / 2) == 1).all()


def test_gradients_that_start_at_zero_are_not_held_there(rng):
    probe = Probe()
    for _ in range(50):
        assert (probe(np.zeros((64, 2))) == 1).all()
    assert all((probe(rng.normal(size=(64, 2))) == 1).all() for _ in range(10))


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("rows", [slice(1), slice(None)])
def test_non_finite_gradients_pass_and_are_not_remembered(rng, bad, rows):
    probe, twin = Probe(), Probe()
    for step in range(30):
        gradient = rng.standard_t(2, (64, 2))
        spoiled = gradient.copy()
        if step % 3 == 0:
            spoiled[rows, 0], gradient[rows] = bad, 0
        np.testing.assert_array_equal(probe(spoiled), twin(gradient))
        if step % 3 == 0:
            np.testing.assert_array_equal(probe.layer.bias.grad[0], np.float32(bad))


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_non_finite_input_spoils_the_gradient_of_its_step_alone(rng, bad):
    probe, inputs = Probe().settle(rng), np.ones((64, 3))
    inputs[0, 0] = bad
    probe(rng.normal(size=(64, 2)) / 64, inputs)
    assert not probe.layer.weight.grad[:, 0].isfinite().any()
    gradient = rng.normal(size=(64, 2)) / 64
    gradient[5] = 1e3
    assert np.flatnonzero(probe.settle(rng, 8)(gradient) < 1).tolist() == [5]


@pytest.mark.parametrize(
    ("dtype", "huge"),
    [
        (torch.float32, 1e19),
        (torch.float32, -1e30),
        (torch.float32, 3e38),
        (torch.float64, 1e300),
        (torch.bfloat16, 1e38),
        (torch.float16, 6e4),
    ],
)
@pytest.mark.parametrize("batches", [0, 10])
def test_rows_whose_norm_overflows_are_clipped(rng, dtype, huge, batches):
    probe = Probe(dtype).settle(rng, batches)
    gradient = rng.normal(size=(64, 2)) / 64
    gradient[0] = huge
    factors = probe(gradient)
    assert 0 <= float(factors[0]) * abs(huge) < 1e-3
    assert (factors[1:] == 1).all()
    assert probe.layer.weight.grad.abs().max() < 1


@pytest.mark.parametrize("huge", [1e15, 1e25, 3e38])
def test_inputs_whose_norm_overflows_are_clipped(rng, huge):
    probe, inputs = Probe(), rng.normal(size=(64, 3))
    inputs[0] = huge
    assert probe(rng.normal(size=(64, 2)) / 64, inputs)[0] < 1 / huge
    assert probe.layer.weight.grad.abs().max() < 1


@pytest.mark.parametrize("scale", [2.0**-30, 2.0**30])
def test_the_loss_has_no_natural_scale(rng, scale):
    probe, twin = Probe(), Probe()
    for gradient in rng.standard_t(1.5, (20, 64, 2)):
        np.testing.assert_array_equal(probe(gradient * scale), twin(gradient))


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"delta": 0}, ValueError),
        ({"delta": "0.1"}, TypeError),
        ({"outliers": 2}, ValueError),
        ({"outliers": -0.1}, ValueError),
        ({"memory": 0}, ValueError),
        ({"memory": 2.5}, ValueError),
        ({"batch_dim": -1}, ValueError),
    ],
)
def test_bad_options_change_nothing(options, error):
    model = nn.Linear(2, 2)
    before = dict(vars(model))
    with pytest.raises(error, match=f"{next(iter(options))} must be"):
        robustify(model, **options)
    assert vars(model) == before


def test_the_model_must_be_a_module_with_parameters():
    with pytest.raises(TypeError, match=r"torch\.nn\.Module"):
        robustify(nn.Linear(2, 2).parameters())
    with pytest.raises(ValueError, match="with parameters"):
        robustify(nn.ReLU())


def test_a_guard_is_not_made_directly():
    model = nn.Linear(2, 2)
    with pytest.raises(TypeError, match="calling robustify"):
        Guard(model, {"delta": 0.1})
    assert "forward" not in vars(model)
