"""Data for tests: from the keywords of `iv.fit` and `iv.fit_arrays`, and fits of awkward designs drawn in NumPy."""

import numpy as np
import scipy.signal

import ivjax as iv
from ivjax._data.formulas import formula
from ivjax._data.samples import sample
from ivjax._data.samples.rows import Given


def sample_from_formula(text, data, **given):
    return formula.sample_from_formula(text, data, Given(**given))


def sample_from_arrays(y, endog, instruments, controls=None, intercept=True, **given):
    return sample.sample_from_arrays(y, endog, instruments, controls, intercept, Given(**given))


def _fit(rng, z, u, v, **options):
    """The true coefficient is 1."""
    x = z @ rng.normal(size=z.shape[1]) * 0.15 + 0.5 * u + v
    return iv.fit_arrays(x + u, x, z, **options)


def clustered(rng, count, k):
    """Half the variance of every column is common to a cluster of 20."""
    cluster = np.repeat(np.arange(count), 20)
    z, errors = ((rng.normal(size=(count, m))[cluster] + rng.normal(size=(len(cluster), m))) / 2**0.5 for m in (k, 2))
    return _fit(rng, z, *errors.T, cov="cluster", clusters=cluster)


def judges(rng, count, cases, cov="HC1"):
    z = np.repeat(np.eye(count), cases, axis=0)[:, 1:]
    return _fit(rng, z, *rng.normal(size=(2, len(z))), cov=cov)


def series(rng, periods, k, rho, lags):
    def autoregressive(columns):
        shocks = rng.normal(size=(periods, columns))
        shocks[1:] *= np.sqrt(1 - rho**2)
        return scipy.signal.lfilter([1], [1, -rho], shocks, axis=0)

    return _fit(rng, autoregressive(k), *autoregressive(2).T, cov="HAC", lags=lags)
