"""From published estimates to a `Fit`."""

from typing import Any

from .._data.forms.published import published_form
from .fit import Fit


def fit_estimates(reduced_form: Any, first_stage: Any, cov: Any, *, gram: Any = None, n: int | None = None) -> Fit:
    """A `Fit` from the instruments' estimated coefficients and their covariance, without the rows.

    Use it for a paper's table, another package's output, or the two samples of a Mendelian randomisation. With k
    instruments and p endogenous regressors, each argument has one row for each instrument, matched by position. Series
    and frames lend their names to the outcome, regressors and instruments.

    A covariance that is the Kronecker product of a (p + 1) × (p + 1) matrix and the inverse of `gram` is recognised as
    homoskedastic. OLS, the jackknife, the wild bootstrap and the `SizeWarning` for a robust covariance need the rows,
    and so are not available.

    Args:
        reduced_form: The k instruments' coefficients in the regression of the outcome.
        first_stage: Their coefficients for the endogenous regressor, or a k × p matrix for several. For genetic
            variants, both effects must refer to the same allele.
        cov: The joint covariance, of size (p + 1)k, of `reduced_form` and then each column of `first_stage`. Or the
            pair of standard errors `(se_outcome, se_first_stage)`, which takes all the coefficients as **independent**.
            That suits separate samples and uncorrelated variants, and is wrong for one sample.
        gram: Z'Z net of the controls, up to scale. It weights the instruments in 2SLS, the effective F, and the "CW",
            "LC" and "HAR-" tests. The default is the inverse covariance of `reduced_form`, which makes 2SLS the
            inverse-variance weighted estimate.
        n: The sample size. `small_sample=True` needs it, and takes n − k − 1 degrees of freedom, so subtract any
            controls. It also scales the weights of the MM tests, in place of 100.

    Returns:
        A `Fit`.

    Raises:
        ValueError: If the shapes disagree, k < p, a value is missing, a standard error is not positive, `cov` or `gram`
            is not positive definite, or the first stage is zero. Also if pandas objects have different indexes, or the
            same labels in another order.
        TypeError: If an argument is not numeric.

    References:
        Moreira and Moreira (2015), section 2, where the tests depend on the data only through these quantities.

    Example:
        >>> import ivjax as iv
        >>> fit = iv.fit_estimates(reduced_form=[0.042], first_stage=[0.32], cov=([0.018], [0.088]))
        >>> [(round(low, 2), round(high, 2)) for low, high in fit.confidence_set("AR").intervals]
        [(0.02, 0.35)]
    """
    return Fit(published_form(reduced_form, first_stage, cov, gram, n))
