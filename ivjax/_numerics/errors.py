"""What ivjax raises, or warns with, when a result falls short."""


class ConvergenceError(RuntimeError):
    """A numerical method failed, and there is no usable result.

    The input was valid, since bad input raises `ValueError` or `TypeError`. The message names the cause and what to
    try, such as more `draws`, `dtype="float64"` or another test.

    Example:
        >>> import ivjax as iv
        >>> sign = iv.Conditional(lambda s, t: 1.0 * (s[0] > 0), vectors=True)  # No cut-off gives it size 5%.
        >>> try:
        ...     iv.power(sign, iv.Design.moreira(k=2, lam=10, beta=1), method="simulation", draws=8)
        ... except iv.ConvergenceError as error:
        ...     print(str(error).split(" for ")[0])
        the Conditional test could not be calibrated
    """


class ConvergenceWarning(RuntimeWarning):
    """A numerical method stopped short of the accuracy asked for, but its result is usable.

    The result says how far it can be trusted, by its `error` or by `converged` being false. If that is not good enough,
    follow the message, which usually asks for more `draws` or `steps`. To stop at such a result, call
    `warnings.simplefilter("error", iv.ConvergenceWarning)`.

    Example:
        >>> import ivjax as iv
        >>> import warnings
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", iv.ConvergenceWarning)
        ...     learned = iv.learn_weight(iv.Design.polar(k=5, r2=[4, 16], theta=[0.5, 1, 1.5]), steps=0)
        >>> caught[0].category.__name__, learned.converged
        ('ConvergenceWarning', False)
    """


class SizeWarning(UserWarning):
    """A test is likely to reject a true null far more often than its level on these data.

    Tests that are robust to weak instruments still need a well-estimated covariance. Few or uneven clusters, a short
    time series or many instruments deny them that. `Fit.test` and `Fit.confidence_set` warn when a 5% test is predicted
    to reject more than 11% of the time. The message names a remedy that works on that fit, such as the test "AR-wild".
    `Problem.best_test` warns when the size still rises at a face of the box, as its test may then fail beyond it.
    To silence it, call `warnings.simplefilter("ignore", iv.SizeWarning)`.

    Example:
        >>> import ivjax as iv
        >>> import warnings
        >>> import numpy as np
        >>> u, v, *z = np.random.default_rng(0).normal(size=(5, 80))
        >>> eight = np.arange(80) // 10
        >>> fit = iv.fit_arrays(u, sum(z) + v, np.transpose(z), cov="cluster", clusters=eight)
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", iv.SizeWarning)
        ...     result = fit.test("AR")
        >>> caught[0].category.__name__, "AR-wild" in str(caught[0].message)
        ('SizeWarning', True)
    """
