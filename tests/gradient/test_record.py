"""The rule's memory, on made-up sizes. The first axis holds many problems, run at once."""

import numpy as np
import plain_senders
import pytest

from smoothmean.gradient._senders.record import Record

PROBLEMS = 50


@np.errstate(all="ignore")
def run(sizes, xp=np):
    """`sizes` is (steps, problems, tensors, senders), and so are the factors."""
    record, factors = Record(xp, xp.zeros_like(sizes[0, :, :1]), 12), []
    for step in sizes:
        factors.append(record.judge("all", step))
        record.end_step()
    return record, xp.stack(factors)


def sound(rng, steps, senders=8, sigma=0.1):
    return rng.lognormal(0, sigma, (steps, PROBLEMS, 1, senders))


def test_the_first_step_follows_the_rule_without_memory(rng):
    sizes = sound(rng, 1, sigma=3)
    expected = [plain_senders.factors(problem[0]) for problem in sizes[0]]
    np.testing.assert_allclose(run(sizes)[1][0, :, 0], expected)


@pytest.mark.parametrize("senders", [3, 8, 32])
@pytest.mark.parametrize("sigma", [0.5, 3])
def test_senders_that_are_alike_are_not_found_to_stand_out_whatever_the_tails(rng, senders, sigma):
    # These are 20,000 steps, and the bound is one false alarm in 100,000.
    assert not run(sound(rng, 400, senders, sigma))[0].has_stood_out.any()


def test_senders_that_have_stopped_do_not_make_the_others_look_unlike(rng):
    sizes = sound(rng, 300, 32, sigma=1)
    sizes[..., 4:] = 0
    assert not run(sizes)[0].has_stood_out.any()


@pytest.mark.parametrize(("every", "fault", "steps"), [(1, 3, 20), (10, 10, 150)])
def test_two_senders_that_stand_out_are_held_and_named(rng, every, fault, steps):
    sizes = sound(rng, 2 * steps)
    sizes[::every, ..., :2] *= fault
    record, factors = run(sizes)
    assert (record.has_stood_out == (np.arange(8) < 2)).all()
    assert factors[steps::every, ..., :2].mean() < 0.02
    assert factors[..., 2:].min() == 1


def test_a_mended_sender_is_released(rng):
    sizes = sound(rng, 1020)[:, :2]
    sizes[:20, ..., 0] = np.nan
    assert run(sizes[:20])[0].is_held[..., 0].all()
    assert not run(sizes)[0].is_held.any()


@pytest.mark.parametrize(("size", "factor"), [(50, 1), (1000, 0)])
def test_a_size_that_recurs_on_all_senders_is_let_in_unless_it_is_far_out(rng, size, factor):
    sizes = sound(rng, 80)
    for step in range(80):
        sizes[step, ..., step % 8] *= size
    factors = run(sizes)[1]
    assert factors[0, ..., 0].max() < 0.05
    np.testing.assert_allclose(factors[-1, ..., 7], factor, atol=1e-6)


def test_a_minority_cannot_make_its_size_familiar(rng):
    sizes = sound(rng, 60)
    sizes[:-1, ..., :3] *= 10
    sizes[-1, ..., 7] = 50
    assert run(sizes)[1][-1, ..., 7].max() < 0.05


def test_pytorch_gives_the_same_factors(rng):
    torch = pytest.importorskip("torch")
    sizes = rng.lognormal(0, 1.5, (60, 4, 3, 6)) * [5, 1, 1, 1, 1, 1]
    for special in (0, 0, np.inf, np.nan):
        sizes[rng.random(sizes.shape) < 0.05] = special
    np.testing.assert_allclose(run(torch.tensor(sizes), torch)[1], run(sizes)[1], 1e-9)
