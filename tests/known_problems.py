"""Problems whose bounds are known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import ivjax as iv

CORRELATED = np.array([[1, 0.7], [0.7, 1]])
BOUNDARY = np.array([(beta, delta) for beta in (-2, 2) for delta in np.arange(0.125, 9, 0.25)])
TWO_POINTS = [(1, -1.5), (-2, 2)]
SWITCH = (lambda y: y[1] > 6, lambda y: abs(y[0]) > 1.96)


def no_effect(nuisance):
    return jnp.append(0, nuisance)


@functools.cache
def boundary():
    return iv.Problem.normal(CORRELATED, no_effect, (0, 14))


@functools.cache
def one_instrument(low=-9):
    return iv.Problem.normal(np.eye(2), no_effect, (low, 9))


def behrens_fisher():
    """Welch's t and log(s1 / s2) from two samples of three. theta is the t ratio's shift and log(sd1 / sd2)."""

    def draw(theta, z):
        variances = -jax.scipy.special.log_ndtr(z[1:]) * jnp.exp(jnp.array([2 * theta[1], 0]))
        t = (theta[0] + z[0]) * jnp.sqrt((jnp.exp(2 * theta[1]) + 1) / variances.sum())
        return jnp.array([t, jnp.log(variances[0] / variances[1]) / 2])

    def log_density(theta, y):
        """The scale is integrated out, which takes the fourth moment of a truncated normal."""
        sample, true = jnp.exp(2 * y[1]), jnp.exp(2 * theta[1])
        slope = y[0] * jnp.sqrt((sample + 1) / (true + 1))
        precision = slope**2 + 2 * (sample / true + 1)
        b = slope * theta[0] / jnp.sqrt(precision)
        moment = (b**4 + 6 * b**2 + 3) * jax.scipy.special.ndtr(b) * jnp.exp(b**2 / 2) * np.sqrt(2 * np.pi)
        return jnp.log((moment + b**3 + 5 * b) / precision**2.5 / true / jnp.sqrt(true + 1)) - theta[0] ** 2 / 2

    return iv.Problem(draw, log_density, 3, no_effect, (-6, 6))


def invariant(k):
    """Q, where theta holds the signed lengths of the means of S and T."""

    def draw(theta, z):
        s, t = z.reshape(k, 2).T.at[:, 0].add(theta)
        return jnp.array([s @ s, s @ t, t @ t])

    def log_density(theta, q):
        m, t = theta
        signal = jnp.maximum(m * m * q[0] + 2 * m * t * q[1] + t * t * q[2], 0)
        return iv.special.log_hyp0f1(k / 2, signal / 4) - theta @ theta / 2

    return iv.Problem(draw, log_density, 2 * k, no_effect, (0, 12))
