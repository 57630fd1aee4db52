"""A user's program, which calls every public name of every release.

Each function here yields (label, result) pairs. Calls are never changed or removed: when one
fails, so do users' programs.
"""

import contextlib
import io

import numpy as np
import pytest

import smoothmean as sm
from smoothmean import baselines, benchmark
from smoothmean.gradient import Aggregator, combine, linear_gradient

NOISES = ("mult_b", "mult_g", "mult_w", "mult_s", "add_g", "add_w", "add_s")
NOISE_OBJECTS = (
    sm.Bernoulli(0.7),
    sm.Normal(True),
    sm.Weibull(1.5, 0.8, False),
    sm.StudentT(7.0, 2.0, False),
)
GUARANTEED = (
    {"second_moment": 30.0},
    {"second_moment": 20.0, "center": 2.0},
    {"variance": 20.0, "delta": 0.001},
    {"center": "split", "second_moment": 30.0, "variance": 20.0, "split": 0.3},
    *({"second_moment": 30.0, "noise": noise} for noise in NOISES[1:]),
)
SELF_TUNED = (
    {},
    {"delta": 1e-6},
    {"outliers": 5},
    {"outliers": 20.0},
    {"center": 1.0},
    {"center": "split"},
    {"workers": 2, "nan_policy": "raise"},
    *({"noise": noise} for noise in (*NOISES, *NOISE_OBJECTS)),
)


def heavy(*shape, seed=0):
    # Unlike default_rng, RandomState promises the same stream in every NumPy.
    return np.random.RandomState(seed).lognormal(0.0, 1.5, shape)


def with_nan(*shape):
    x = heavy(*shape)
    x.flat[::7] = np.nan
    return x


def means():
    x, cube = heavy(200), heavy(3, 40, 2)
    for options in (*SELF_TUNED, *GUARANTEED):
        yield f"{options}", sm.mean(x, **options)
        yield f"columns, {options}", sm.mean(heavy(60, 3), axis=0, **options)
    for dtype in ("f2", "f4", ">f8", "i2", "u8", "O", "m8[ms]"):
        yield dtype, sm.mean((10 * x).astype(np.int64).astype(dtype))
    for axis in (1, -2, (0, 1), None):
        yield f"axis {axis}", sm.mean(cube, axis)
        yield f"axis {axis}, kept", sm.mean(cube, axis, None, None, True)
    yield "long", sm.mean(heavy(300_000))
    yield "bool", sm.mean(x > 1)
    yield "list", sm.mean(x.tolist())
    yield "nested list", sm.mean(cube.tolist(), axis=1)
    yield "number", sm.mean(3)
    yield "strided", sm.mean(x[::-3])
    yield "dtype", sm.mean(a=x, dtype=np.float32)
    yield "out", sm.mean(cube, axis=1, out=np.empty((3, 2), np.float32))
    yield "where", sm.mean(cube, axis=1, where=cube > 0.3)
    yield "masked", sm.mean(np.ma.masked_where(np.indices(cube.shape)[0] == 0, cube), axis=1)
    yield "moment of each slice", sm.mean(cube, axis=1, second_moment=[10.0, 40.0])
    yield "infinity", sm.mean([*x, np.inf])
    yield "NaN", sm.mean(with_nan(50))
    yield "NaN omitted", sm.mean(with_nan(50), nan_policy="omit")
    yield "nanmean", sm.nanmean(with_nan(50, 3), 0, np.float32, None, True, outliers=1)


def estimates():
    for options in (*SELF_TUNED[:6], *GUARANTEED[:5]):
        yield f"{options}", sm.estimate(heavy(200), **options)
    columns = heavy(80, 2).astype(np.float32)
    yield "columns", sm.estimate(columns, 0, keepdims=True, where=columns > 0.1)
    yield "built", sm.Estimate(1.0, 0.5, 0.5, 1.5, 0.98, True, 10, 0, 0.0, 3.0)


def bounds():
    for options in GUARANTEED:
        yield f"deviation_bound {options}", sm.deviation_bound(1000, **options)
        yield f"sample_size {options}", sm.sample_size(0.5, **options)
    yield "deviation_bound of arrays", sm.deviation_bound([100, 1000], variance=[[1.0], [4.0]])
    yield "sample_size of arrays", sm.sample_size([0.1, 0.01], variance=4.0)


def formulas():
    yield "psi", sm.psi(0.5)
    yield "psi of a list", sm.psi([-3, -1, 0, 1, 3])
    for noise in (*NOISES, *NOISE_OBJECTS):
        yield f"expected_psi {noise}", sm.expected_psi([[0.3], [-2.0]], [0.5, 4.0], noise)
    yield "expected_psi of numbers", sm.expected_psi(a=0.3, b=0.5, noise="mult_g")
    yield "noises", [sm.Bernoulli(), sm.Normal(), sm.Weibull(), sm.StudentT(), *NOISE_OBJECTS]
    yield "additive", [noise.additive for noise in NOISE_OBJECTS]


def groups():
    labels = np.arange(120) % 3
    yield "integers", sm.group_mean(heavy(120), labels)
    yield "strings", sm.group_mean(heavy(120, 2).astype("f4"), np.array(["b", "a", "c"])[labels])
    yield "options", sm.group_mean(with_nan(120), labels, nan_policy="omit", noise="mult_g")
    yield "masked", sm.group_mean(np.ma.masked_array(heavy(120), labels == 1), labels)


def summaries():
    scalar = sm.Summary().update(heavy(100)).merge(sm.Summary().update(heavy(30, seed=1).tolist()))
    array = sm.Summary((2,), delta=0.001, outliers=1, nan_policy="omit").update(with_nan(90, 2))
    for name, summary in {"scalar": scalar, "array": array}.items():
        yield name, (summary.n, summary.shape, summary.mean(), summary.estimate())
        yield f"{name}, restored", sm.Summary.from_bytes(summary.to_bytes()).mean()
        yield f"{name}, type of to_bytes", type(summary.to_bytes()).__name__


def configuration():
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        returned = sm.show_config()
    yield "show_config", (returned, sm.__version__ in printed.getvalue())


def gradients():
    from scipy import sparse

    X, residual = heavy(100, 3) * (heavy(100, 3, seed=1) > 1), heavy(100, seed=2) - 2
    yield "dense", linear_gradient(X, residual)
    yield "float32", linear_gradient(X.astype("f4"), residual.astype("f4"), outliers=2)
    yield "sparse", linear_gradient(X=sparse.csr_array(X), residual=residual, second_moment=50.0)

    plain, named = Aggregator(), Aggregator(memory=200, delta=0.05, workers=1)
    for step in range(6):
        rows = heavy(32, 3, seed=step) - 2
        yield f"step {step}", plain.step(rows)
        yield f"named step {step}", named.step({"w": rows.astype("f4"), "b": rows[:, 0]})
    yield "scale", (plain.scale(), named.scale("w"))
    restored = Aggregator()
    restored.load_state_dict(named.state_dict())
    yield "restored", (type(named.state_dict()).__name__, restored.step({"b": heavy(32)}))


def rivals():
    for estimator in (
        baselines.median_of_means,
        baselines.lee_valiant,
        baselines.gudermannian_mean,
    ):
        yield estimator.__name__, estimator(heavy(200))
        yield f"{estimator.__name__}, rows", estimator(heavy(2, 90).astype("f4"), 1, delta=0.001)
    yield "known variance", baselines.gudermannian_mean(heavy(200), variance=20.0)


def on_pandas():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(heavy(120, 2), columns=["a", "b"])
    labels = pd.Series(np.arange(120) % 3, name="key")
    yield "series", sm.mean(frame["a"])
    yield "nullable", sm.nanmean(pd.Series([1, None, 4, 2, 90], dtype="Int64"))
    yield "frame", sm.mean(frame)
    yield "columns", sm.mean(frame, axis=0)
    yield "estimate", sm.estimate(frame, axis=0)
    yield "groupby", frame.groupby(labels)["a"].agg(sm.mean)
    yield "groups of a series", sm.group_mean(frame["a"], labels)
    yield "groups of a frame", sm.group_mean(frame, labels)


def on_polars():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"a": heavy(120), "b": heavy(120, seed=1), "key": np.arange(120) % 3})
    yield "series", sm.mean(frame["a"])
    yield "columns", sm.mean(frame.select("a", "b"), axis=0)
    yield "groups", sm.group_mean(frame["a"], frame["key"])


def on_xarray():
    xr = pytest.importorskip("xarray")
    array = xr.DataArray(heavy(60, 2), dims=("time", "place"))
    yield "direct", sm.mean(array, axis=0)
    yield "reduce", array.reduce(sm.mean, "time").to_numpy()


def on_dask():
    da, dd = pytest.importorskip("dask.array"), pytest.importorskip("dask.dataframe")
    pd = pytest.importorskip("pandas")
    x = da.from_array(heavy(120, 2), chunks=(50, 1))
    frame = dd.from_pandas(pd.DataFrame({"a": heavy(120), "key": np.arange(120) % 3}), 3)
    lazy = {
        "mean": sm.mean(x),
        "columns": sm.nanmean(x, axis=0, noise="mult_g"),
        "estimate": sm.estimate(x, axis=0).high,
        "groups": sm.group_mean(frame["a"], frame["key"]),
    }
    for label, result in lazy.items():
        yield label, (type(result).__name__, result.compute(scheduler="sync"))


def on_torch():
    torch = pytest.importorskip("torch")
    from smoothmean.torch import robust_backward

    inputs, targets = torch.tensor(heavy(48, 3)), torch.tensor(heavy(48, 1, seed=1))
    model = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Tanh(), torch.nn.Linear(2, 1))
    start = torch.linspace(-0.5, 0.5, 11, dtype=torch.float64)
    torch.nn.utils.vector_to_parameters(start, model.double().parameters())
    aggregator = Aggregator()
    for label, options in {
        "default": {},
        "chunks": {"chunk_size": 20, "outliers": 1},
        "known moment": {"second_moment": 10.0, "noise": "mult_g"},
        "scaler": {"scaler": torch.amp.GradScaler("cpu")},
        **{f"aggregator, step {step}": {"aggregator": aggregator} for step in range(3)},
    }.items():
        model.zero_grad()
        loss = robust_backward(model, torch.nn.MSELoss(), inputs, targets, **options)
        yield label, (loss, [parameter.grad for parameter in model.parameters()])
    yield "scale", aggregator.scale("0.weight")


def fitted_models():
    pytest.importorskip("sklearn")
    from smoothmean.sklearn import RobustClassifier, RobustRegressor

    X = np.log(heavy(150, 3))
    y = X @ [1.0, -2.0, 0.5] + heavy(150, seed=1)
    # Converged so far that rounding cannot move the result by a step's length.
    settings = {"delta": 0.02, "outliers": 1, "max_iter": 500, "tol": 1e-11}
    return {
        "regressor": RobustRegressor(0.5, **settings).fit(X, y),
        "binary": RobustClassifier(fit_intercept=False, **settings).fit(X, y > 2),
        "multiclass": RobustClassifier(2.0, **settings).fit(X, np.digitize(y, [0, 4]).astype("U1")),
    }


def use_model(model):
    X = np.log(heavy(4, 3, seed=2))
    methods = ("predict", "decision_function", "predict_proba", "predict_log_proba")
    attributes = ("coef_", "intercept_", "classes_", "n_features_in_")
    return {
        **{name: getattr(model, name)(X) for name in methods if hasattr(model, name)},
        **{name: getattr(model, name) for name in attributes if hasattr(model, name)},
        "type of n_iter_": type(model.n_iter_).__name__,
        "outliers": model.get_params()["outliers"],
    }


def on_sklearn():
    for label, model in fitted_models().items():
        yield label, use_model(model)


# Added by release 0.2.0.


def shares():
    yield "mean", sm.mean(heavy(200), outliers=0.1)
    yield "columns", sm.mean(heavy(60, 3), axis=0, outliers=0.29)
    yield "groups", sm.group_mean(heavy(120), np.arange(120) % 3, outliers=0.1)


def weighted():
    x, weights = heavy(200), heavy(200, seed=1) ** 0.3
    yield "no weights", sm.average(x)
    for options in ({}, {"outliers": 5}, {"delta": 1e-4, "workers": 2}):
        yield f"{options}", sm.average(x, weights=weights, **options)
    yield "returned", sm.average(x.reshape(50, 4), 0, weights[:50], True)
    yield "kept", sm.average(x.reshape(4, 50).astype("f4"), 1, weights[:50], keepdims=True)
    yield "where", sm.average(x, weights=weights, where=x > 0.3)
    yield "omitted", sm.average(with_nan(200), weights=weights, nan_policy="omit")
    yield "groups", sm.group_mean(x, np.arange(200) % 3, weights=weights)


def windows():
    yield "plain", sm.rolling_mean(heavy(40), 12)
    yield "options", sm.rolling_mean(with_nan(40), 20, min_count=9, delta=1e-3, outliers=1)
    yield "columns", sm.rolling_mean(heavy(20, 2).astype("f4"), 12, 0, workers=1)


def intervals():
    yield "plain", sm.interval(heavy(200))
    yield "options", sm.interval(with_nan(200), confidence=0.8, nan_policy="omit", outliers=3)
    columns = heavy(80, 2).astype("f4")
    yield "columns", sm.interval(columns, 0, keepdims=True, where=columns > 0.1, delta=0.05)
    yield "summary", sm.Summary().update(heavy(100)).interval(0.9)


def clipped():
    yield "plain", sm.soft_clip(heavy(30))
    yield "options", sm.soft_clip(with_nan(30), nan_policy="omit", delta=1e-3, outliers=2)
    columns = heavy(15, 2).astype("f4")
    yield "columns", sm.soft_clip(columns, 0, where=columns > 0.1, workers=1)


def comparisons():
    control, treatment = heavy(2000), 1.5 * heavy(1500, seed=1)
    yield "a lift", sm.compare(control, treatment)
    yield "no lift", sm.compare(control, heavy(2000, seed=2))
    yield "options", sm.compare(control, treatment, confidence=0.9, delta=0.05, outliers=10)
    yield "omitted", sm.compare(with_nan(2000), treatment, nan_policy="omit", workers=1)


def on_more_hosts():
    pa, pd = pytest.importorskip("pyarrow"), pytest.importorskip("pandas")
    from scipy import sparse

    frame = pd.DataFrame(heavy(30, 2), columns=["a", "b"])
    yield "arrow", sm.mean(pa.chunked_array([heavy(50), heavy(20, seed=1)]))
    yield "sparse", sm.mean(sparse.csr_array(heavy(60, 3) * (heavy(60, 3, seed=1) > 1)), axis=0)
    yield "average", sm.average(frame, 0, frame["a"] ** 0.1)
    yield "rolling", sm.rolling_mean(frame["a"], 12)
    yield "soft_clip", sm.soft_clip(frame, axis=0)
    yield "interval", sm.interval(frame, axis=0)


def differentiable():
    torch = pytest.importorskip("torch")
    from smoothmean.torch import mean

    x = torch.tensor(heavy(30, 2), requires_grad=True)
    yield "whole", mean(x.detach())
    columns = mean(x, 0, True, delta=0.001, outliers=1)
    yield "columns", (columns.detach(), torch.autograd.grad(columns.sum(), x))


def on_jax():
    jax = pytest.importorskip("jax")
    from smoothmean.jax import mean

    with jax.enable_x64():
        x = jax.numpy.asarray(heavy(30, 2))
        results = mean(x), mean(x, 0, True, delta=0.001, outliers=1), jax.grad(mean)(x)
    yield "means and a gradient", [(isinstance(r, jax.Array), np.asarray(r)) for r in results]


def guarded_model():
    torch = pytest.importorskip("torch")
    from smoothmean.torch import robustify

    model = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Tanh(), torch.nn.Linear(2, 1))
    start = torch.linspace(-0.5, 0.5, 11, dtype=torch.float64)
    torch.nn.utils.vector_to_parameters(start, model.double().parameters())
    return model, robustify(model, delta=0.02, outliers=0.01, memory=500, batch_dim=0)


def use_guard(model_and_guard):
    """Ordinary rows keep their gradient, and a wild one is found. Its factor is not promised."""
    import torch

    model, guard = model_and_guard
    inputs = torch.tensor(np.random.RandomState(0).uniform(-1, 1, (16, 3)))
    model(inputs).sum().backward()
    results = {"gradients": [p.grad.clone() for p in model.parameters()], "factors": guard.factors}
    (model(inputs)[:, 0] * (1 + 1e9 * (torch.arange(16) == 5))).sum().backward()
    results["wild rows"] = torch.nonzero(guard.factors["2"] < 1e-6)
    with guard as entered:
        results["entered"] = entered is guard
    return results | {"removed": guard.remove(), "stored": list(model.state_dict())}


def guards():
    yield "robustify", use_guard(guarded_model())


# Added by release 0.3.0.


def experiments():
    arms = heavy(2000), 1.5 * heavy(1500, seed=1)
    before = [arm * heavy(len(arm), seed=2) ** 0.3 for arm in (arms[0], arms[1] / 1.5)]
    sessions = [np.ceil(heavy(len(arm), seed=3) ** 0.5) for arm in arms]
    yield "covariates", sm.compare(*arms, covariates=before)
    yield "denominators", sm.compare(*arms, denominators=sessions)
    yield "one side, early", sm.compare(*arms, alternative="greater", planned=10_000)
    for method in ("auto", "clipped", "plain"):
        yield method, sm.compare(*arms, method=method)


def tail_intervals():
    yield "tail", sm.interval(heavy(200), method="tail")
    yield "cautious", sm.interval(heavy(200), method="cautious")
    yield "columns", sm.interval(heavy(80, 2), 0, confidence=0.8, method="tail")
    yield "summary", sm.Summary(outliers=7).update(heavy(100)).interval(method="tail")


def metrics():
    pytest.importorskip("tea_tasting")
    from smoothmean.tea_tasting import Mean, RatioOfMeans

    return [Mean("revenue", covariate="before"), RatioOfMeans("revenue", "sessions", planned=9000)]


def analyze(metric):
    import pandas as pd

    users = pd.DataFrame(heavy(3000, 3), columns=["revenue", "before", "sessions"])
    return metric.analyze(users.assign(arm=np.arange(3000) % 2), 0, 1, "arm")


def on_tea_tasting():
    for metric in metrics():
        yield type(metric).__name__, analyze(metric)._asdict()


def watched_guard():
    model, guard = guarded_model()
    import torch

    inputs = torch.tensor(np.random.RandomState(0).uniform(-1, 1, (16, 3)))
    model(inputs).sum().backward()
    yield "sample_factors", guard.sample_factors
    yield "report", "not guarded" in str(guard.report())
    yield "restored", (type(guard.state_dict()).__name__, guard.load_state_dict(guard.state_dict()))
    model.zero_grad()
    with guard.paused():
        (model(inputs)[:, 0] * (1 + 1e9 * (torch.arange(16) == 5))).sum().backward()
    yield "paused", [parameter.grad for parameter in model.parameters()]


# Added by release 0.4.0.


def gentle_means():
    x, gentle = np.append(heavy(59), 1e4), {"gentle": True}
    columns, labels = x.reshape(10, 6), np.arange(60) % 7
    yield (
        "mean",
        [sm.mean(x, **gentle), sm.mean(x[-4:], **gentle), sm.mean(x, outliers=3, **gentle)],
    )
    yield "ties", [sm.mean(few, **gentle) for few in ([5] * 8 + [1, 400], [0] * 5 + [0.1, 9])]
    yield "columns", sm.nanmean(columns.astype("f4"), 0, **gentle)
    yield "estimate", sm.estimate(columns, 0, **gentle)
    yield "soft_clip", sm.soft_clip(x[-9:], **gentle)
    yield "average", sm.average(x, weights=heavy(60, seed=1), **gentle)
    yield "groups", sm.group_mean(x, labels, weights=1 + labels, **gentle)
    yield "windows", sm.rolling_mean(x[-20:], 7, **gentle)
    summary = sm.Summary().update(x)
    yield "summary", (summary.mean(**gentle), summary.estimate(**gentle))
    yield "linear_gradient", linear_gradient(columns, heavy(10, seed=1), **gentle)
    yield "booleans", (sm.mean(x > 99), sm.group_mean(x > 9, labels), sm.rolling_mean(x > 9, 58))
    with pytest.warns(sm.ClippingWarning):
        erased = sm.mean([5] * 8 + [1] * 2)
    yield "a warning", erased


def combined_updates():
    updates = [{"w": heavy(3, 2, seed=i) ** 0.2, "steps": np.array(i)} for i in range(9)]
    updates[4]["w"] = 30 * updates[4]["w"]
    start = {"w": np.ones((3, 2)), "steps": np.array(0)}
    return [
        combine(updates),
        combine(updates, range(1, 10), start=start, reach=4),
        combine(updates, per_coordinate=True, outliers=1),
    ]


def senders():
    yield "combine", [(found.value, found.factors) for found in combined_updates()]


def benchmarks():
    """The figures depend on NumPy's random streams and on the machine. Their names are promised."""
    estimators = {"median": np.median}
    table = benchmark.accuracy({"x": heavy(300)}, estimators, sizes=[10], trials=200, seed=1)
    yield "estimators", [row["estimator"] for row in table.rows]
    named = ("data", "n", "bias", "bias_se", "rmse", "rmse_se", "q99", "q99_low", "q99_high")
    yield "types", [type(table.rows[0][name]).__name__ for name in named]
    yield "printed", "median" in str(table)


def gentle_on_torch():
    torch = pytest.importorskip("torch")
    from smoothmean.torch import mean, robust_backward

    x = torch.tensor(np.vstack([with_nan(29, 2), [1e4, 1]]), requires_grad=True)
    for gentle in (False, True):
        columns = mean(x, 0, gentle=gentle, nan_policy="omit")
        yield f"gentle={gentle}", (columns.detach(), torch.autograd.grad(columns.sum(), x))
    model = torch.nn.Linear(3, 1).double()
    torch.nn.utils.vector_to_parameters(torch.ones(4, dtype=torch.float64), model.parameters())
    inputs, targets = torch.tensor(heavy(20, 3)), torch.tensor(heavy(20, 1, seed=1))
    loss = robust_backward(model, torch.nn.MSELoss(), inputs, targets, gentle=True)
    yield "robust_backward", (loss, [parameter.grad for parameter in model.parameters()])


def gentle_on_jax():
    jax = pytest.importorskip("jax")
    from smoothmean.jax import mean

    with jax.enable_x64():
        x = jax.numpy.asarray(np.vstack([with_nan(29, 2), [1e4, 1]]))
        results = [mean(x, 0, gentle=gentle, nan_policy="omit") for gentle in (False, True)]
    yield "means", [np.asarray(result) for result in results]


def guarded_ranks():
    torch = pytest.importorskip("torch")
    from smoothmean.torch import guard_ranks

    dist = torch.distributed
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(2, 1))
        guard = guard_ranks(model, reach=12, hook=None, state=None)
        model(torch.ones(3, 2)).sum().backward()
        report = guard.report()
    finally:
        dist.destroy_process_group()
    yield "one rank", (guard.factors, model.module.weight.grad, report.steps, list(report.ranks))


PARTS = (
    *(means, estimates, bounds, formulas, groups, summaries, configuration, gradients, rivals),
    *(on_pandas, on_polars, on_xarray, on_dask, on_torch, on_sklearn),
    *(shares, weighted, windows, intervals, clipped, comparisons, on_more_hosts),
    *(differentiable, on_jax, guards),
    *(experiments, tail_intervals, on_tea_tasting, watched_guard),
    *(gentle_means, senders, benchmarks, gentle_on_torch, gentle_on_jax, guarded_ranks),
)
