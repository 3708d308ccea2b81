"""What draws at one theta say about another: how far apart the two are, and whether the density fits the sampler.

Both rest on L = log f(y | first) - log f(y | second), for y drawn at the first.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy

from .._numerics import nets
from .._runtime import devices
from .._runtime.arrays import Array
from .model import Model

_RUN = 64  # Draws, which give a distance to within a tenth.
_FAR = 8  # L counts as at most this much from its median.
_IMPOSSIBLE = 1e100  # L where the second density is zero.
_MOST_FOR_A_LEVEL = 0.5  # It is small, since a constant that was left out shows in the same way.
_MOST_OFFSET = 5000  # Standard deviations. Rounding to float32 then moves y by 3e-4 of one.
_WATCHED = 8  # Entries of y that the check of a density looks at.
_CHECKED_RUNS = 128  # At each of a pair. They show a constant of 0.1, and `fresh_draws` finds a smaller one.
_SUSPECT = 6  # Standard errors.
_LEAST_VARIANCE = 25  # It keeps a pair that hardly overlaps from giving a false alarm.


class _Run(NamedTuple):
    log_densities: Array  # At the first and at the second.
    y: Array


def _run(shared: tuple[Model, Array], row: tuple[Array, Array]) -> _Run:
    (model, first_run), (pair, flips) = shared, row
    y = model.draws(jnp.tile(pair[0], (_RUN, 1)), first_run ^ flips[:, None])
    return _Run(model.log_densities(pair, y), y[:_WATCHED] + 0 * y.sum(axis=0))


def text(theta: np.ndarray) -> str:
    numbers = ", ".join(f"{each + 0.0:.4g}" for each in np.ravel(theta))
    return numbers if np.size(theta) == 1 else f"({numbers})"


@dataclasses.dataclass(frozen=True, eq=False)
class Pairs:
    model: Model
    noise: int

    def _drawn(self, first: np.ndarray, second: np.ndarray, runs: int) -> tuple[np.ndarray, np.ndarray]:
        """L, as pairs x draws, and the first entries of y, as pairs x entries x draws."""
        net = nets.net(self.noise, _RUN, _CHECKED_RUNS)
        pairs = np.stack(np.broadcast_arrays(first, second), axis=-2).reshape(-1, 2, first.shape[-1])
        rows = np.repeat(pairs, runs, axis=0), np.tile(net.flips[:runs], (len(pairs), 1))
        found = devices.map_rows(_run, (self.model, net.first_run), rows, batch=64, width=8, devices=devices.host())
        logs, y = (np.concatenate(np.moveaxis(each.reshape(-1, runs, *each.shape[1:]), 1, 0), -1) for each in found)
        for bad, message in (
            (~np.isfinite(y).all(axis=(1, 2)), "draw gives NaN or infinity at theta={0}"),
            (~(logs[:, 0] < np.inf).all(axis=1), "log_density gives NaN or infinity at theta={0}, for a draw from it"),
            (~(logs[:, 1] < np.inf).all(axis=1), "log_density gives NaN or infinity at theta={1}, for a draw from {0}"),
            ((logs[:, 0] == -np.inf).any(axis=1), "log_density does not match draw: it rules out a draw at theta={0}"),
        ):
            if bad.any():
                remedy = "; both must be finite, except that log_density is -inf where y cannot occur"
                raise ValueError(message.format(*map(text, pairs[bad.argmax()])) + remedy)
        return logs[:, 0] - logs[:, 1], y

    def log_ratios(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Finite, as pairs x draws."""
        return np.minimum(self._drawn(first, second, 1)[0], _IMPOSSIBLE)

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """L's standard deviation. For near normal means, that is their distance in standard deviations.

        Where the support moves with theta, L can be constant. Then its level counts, and the draws that it rules out.
        """
        ratios = np.array([self.log_ratios(first, second), self.log_ratios(second, first)])
        is_possible = ratios < _IMPOSSIBLE
        middle = np.median(ratios, axis=-1, keepdims=True)
        spread = np.clip(is_possible * (ratios - middle), -_FAR, _FAR).std(axis=-1)
        level = np.minimum(abs(middle[..., 0]), _MOST_FOR_A_LEVEL)
        return np.max([spread, level, 2 * (1 - is_possible.mean(axis=-1))], axis=(0, 1))

    def require_digits(self, thetas: np.ndarray) -> None:
        """For float32."""
        y = self._drawn(thetas, thetas, 1)[1]
        spread = y.std(axis=-1)
        if (is_lost := ((spread > 0) & (abs(y).max(axis=-1) > _MOST_OFFSET * spread)).any(axis=1)).any():
            raise ValueError(
                f"at theta={text(thetas[is_lost][0])}, y lies too far from zero beside its spread for float32; centre "
                "it, or use dtype='float64'"
            )

    def require_matching_density(self, first: np.ndarray, second: np.ndarray) -> None:
        """Pool a pair's draws. Given y, the chance that it came from the first must be logistic(L)."""
        (ratios, y), (reversed_ratios, other_y) = (
            self._drawn(*order, _CHECKED_RUNS) for order in ((first, second), (second, first))
        )
        if not np.ptp(y, axis=-1).any() and y.shape[1] < _WATCHED:
            raise ValueError("draw gives the same y for every z; all its randomness must come from z")
        pooled = zip(np.hstack([ratios, -reversed_ratios]), np.concatenate([y, other_y], axis=-1), strict=True)
        faults = [_misfit(*each) for each in pooled]
        for one, other, (_, is_misshapen) in zip(first, second, faults, strict=True):
            if is_misshapen:
                raise ValueError(
                    f"log_density does not match draw: the draws at theta={text(one)} and {text(other)} do not have "
                    "the likelihood ratio that it gives; check that both describe the same distribution"
                )
        for one, other, (constant, _) in zip(first, second, faults, strict=True):
            if constant:
                raise ValueError(
                    f"log_density seems to leave out a constant that depends on theta: it is off by "
                    f"{constant:.2g} at theta={text(one)}, beside {text(other)}; keep every term in theta, such as "
                    "-log(sigma)"
                )


def _misfit(ratios: np.ndarray, y: np.ndarray) -> tuple[float, bool]:
    """The constant by which L is off, or zero; and whether more than a constant is wrong. Both are score tests."""
    is_first = np.arange(len(ratios)) < len(ratios) / 2
    ratios = np.clip(ratios, -1e6, 1e6)

    def surplus(constant: Any) -> float:
        return np.sum(scipy.special.expit(ratios - constant) - is_first)

    low, high = np.median(ratios) + np.array([-50, 50])
    constant = scipy.optimize.brentq(surplus, low, high, xtol=1e-4) if surplus(low) > 0 > surplus(high) else 0.0
    chance = scipy.special.expit(ratios - constant)
    variances = chance * (1 - chance) + 1e-300
    low, middle, high = np.quantile(y[:, ::17], [0.1, 0.5, 0.9], axis=1, keepdims=True)
    features = np.tanh(np.vstack([(ratios - constant) / 2, 2 * (y - middle) / np.where(high > low, high - low, 1)]))
    features = np.vstack([features, 2 * features**2])
    features -= (features @ variances)[:, None] / variances.sum()
    scores = features @ (is_first - chance) / np.sqrt(features**2 @ variances + _LEAST_VARIANCE)
    is_off = abs(surplus(0)) > _SUSPECT * np.sqrt(variances.sum() + _LEAST_VARIANCE)
    return (constant if is_off else 0.0), bool(np.abs(scores).max() > _SUSPECT)
