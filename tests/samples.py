"""Samples from the keywords of `iv.fit` and `iv.fit_arrays`, for tests of the layers below a fit."""

from ivjax._data.formulas import formula
from ivjax._data.samples import sample
from ivjax._data.samples.rows import Given


def sample_from_formula(text, data, **given):
    return formula.sample_from_formula(text, data, Given(**given))


def sample_from_arrays(y, endog, instruments, controls=None, intercept=True, **given):
    return sample.sample_from_arrays(y, endog, instruments, controls, intercept, Given(**given))
