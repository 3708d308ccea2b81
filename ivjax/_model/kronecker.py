"""How near a covariance is to a Kronecker product, under which invariant tests apply."""

from typing import Any

import numpy as np

from . import coordinates
from .cells import covariance_matrix


def nearest_kronecker(sigma: Any) -> tuple[np.ndarray, np.ndarray]:
    """The Kronecker product Ω ⊗ Φ that is nearest to a covariance matrix.

    It minimises the sum of the squared entries of Σ − Ω ⊗ Φ. If nothing is left, invariant tests such as CLR apply just
    as under homoskedasticity. `Weight.mm1` and `Weight.mm2` are built on these factors.

    Args:
        sigma: Σ, a positive definite 2k × 2k matrix for k instruments, as in `Design.hac`.

    Returns:
        The pair `(omega, phi)` of a 2 × 2 and a k × k array, scaled so that the trace of `phi` is k.

    Raises:
        ValueError: If `sigma` is not 2k × 2k with k from 1 to 500, or not symmetric and positive definite.
        TypeError: If it is not numeric.

    References:
        Van Loan and Pitsianis (1993), as used by Moreira and Moreira (2015), section 2.

    Example:
        >>> import ivjax as iv
        >>> import numpy as np
        >>> omega, phi = iv.nearest_kronecker(np.kron([[2, 1], [1, 2]], np.diag([1, 3])))
        >>> omega.round(3).tolist(), np.diag(phi).round(3).tolist()
        ([[4.0, 2.0], [2.0, 4.0]], [0.5, 1.5])
    """
    return coordinates.kronecker_factors(covariance_matrix(sigma))
