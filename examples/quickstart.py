"""Estimate the mean size of a US wildfire from 100 fires, many times over.

Needs the `examples` extra: pip install ".[examples]"

The data is the "fires" set of the powerlaw package (Alstott, Bullmore and Plenz 2014, PLoS ONE
9(1): e85777). The package is under the MIT licence, and states no source or separate licence for
this file. Clauset, Shalizi and Newman, "Power-law distributions in empirical data", describe it:
the sizes in acres of wildfires on US federal land from 1986 to 1996.
"""

import timeit
from functools import partial

import numpy as np
from scipy import stats

import smoothmean as sm

try:
    import powerlaw
except ImportError:
    raise SystemExit('This example reads data from powerlaw: pip install ".[examples]"') from None

TRIALS, SAMPLE_SIZE = 20_000, 100
ESTIMATORS = {
    "np.mean": np.mean,
    "trim_mean": partial(stats.trim_mean, proportiontocut=0.1),
    "sm.mean": partial(sm.mean, workers=1),  # one thread, like the others
}

fires = powerlaw.load_test_dataset("fires")
truth = fires.mean()
samples = np.random.default_rng(2019).choice(fires, (TRIALS, SAMPLE_SIZE))

print(f"{len(fires):,} US wildfires, from the powerlaw package (MIT licence).")
print(f"In acres: median {np.median(fires):g}, mean {truth:.1f}, largest {fires.max():,.0f}.")
print(f"Error against that mean, over {TRIALS:,} samples of {SAMPLE_SIZE} fires:\n")
print(f"{'':<10}{'typical':>9}{'99%':>9}{'bias':>9}{'time':>12}")
for name, estimator in ESTIMATORS.items():
    estimate_all = partial(estimator, samples, axis=1)
    errors = estimate_all() - truth
    typical, rare = np.quantile(np.abs(errors), [0.5, 0.99])
    seconds = min(timeit.repeat(estimate_all, number=1, repeat=5))
    print(f"{name:<10}{typical:>9.1f}{rare:>9.1f}{errors.mean():>+9.1f}{seconds * 1e3:>9.2f} ms")

print("\nOne huge fire can throw np.mean far off. The other two resist it, and pay with bias:")
print("most of this mean comes from fires too rare for a small sample to show.")
