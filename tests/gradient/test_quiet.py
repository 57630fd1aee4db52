"""Gradients are mostly zeros and ties, so the training tools never give a ClippingWarning."""

import numpy as np
import pytest
from scipy import sparse

import smoothmean as sm
from smoothmean.gradient import Aggregator

pytestmark = pytest.mark.filterwarnings("error::smoothmean.ClippingWarning")


@pytest.fixture
def X():
    """A rare feature, and one whose values are all equal but one. The default erases both."""
    X = np.zeros((40, 2))
    X[0, 0], X[:, 1], X[1, 1] = 1, 2, 3
    for column in X.T:
        with pytest.warns(sm.ClippingWarning):
            sm.mean(column)
    return X


def test_aggregator(X):
    aggregator = Aggregator()
    for _ in range(5):
        gradient = aggregator.step(X)
    assert gradient[0] > 0


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("name", ["RobustRegressor", "RobustClassifier"])
def test_scikit_learn_models(X, name, form):
    pytest.importorskip("sklearn")
    import smoothmean.sklearn

    model = getattr(smoothmean.sklearn, name)(alpha=1.0, fit_intercept=False)
    assert np.isfinite(model.fit(form(X), np.arange(40) % 2).coef_).all()


@pytest.mark.parametrize(
    "options",
    [{}, {"chunk_size": 7}, {"outliers": 12}, {"center": 0}, {"noise": "mult_g"}],
    ids=str,
)
def test_robust_backward_and_robustify(X, options):
    torch = pytest.importorskip("torch")
    from smoothmean.torch import robust_backward, robustify

    x = torch.tensor(X, dtype=torch.float32)
    for model in (torch.nn.Linear(2, 1), torch.nn.PReLU(2)):  # with factors, and with rows
        robust_backward(model, lambda out, _: out.sum(1), -x, None, **options)
        assert model.weight.grad.flatten()[0] == 0
        with robustify(model):
            model(-x).sum().backward()
    with pytest.warns(sm.ClippingWarning):  # the user's own calls still warn
        sm.mean(X[:, 0])
