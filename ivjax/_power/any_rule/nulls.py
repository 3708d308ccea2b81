"""The null cells over which a worst size is sought, under each kind of covariance. In all of them beta = beta0 = 0.

A cell is a point: the root of the standardised strength mu' Var(x)^-1 mu, then arcsin(rho), and then its *shape*. That
is the direction of the standardised first stage, followed by whatever else the covariance has.
"""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np

from ..._model.cells import first_stage_direction
from ..._model.setting import correlation_matrix
from ..._numerics import checks
from ..._runtime.arrays import matrix_power

# These stand for an infinite strength, and for sqrt(1 - rho^2) at a correlation of one. They leave 1e-5 in a rate.
LARGEST_LAM = 1e10
LEAST_COSINE = 1e-10
LARGEST_RHO = 0.9999  # Where a covariance must be inverted.
_MOST_AXES = 8  # Of the instruments that a start singles out.
_LEAST_ROOT_TO_JUMP = 1  # With no first stage, every direction is the same.
_MOST_SIGNS = 16  # Patterns of signs among the starts.
_QUIET = 0.01  # The standard deviation of a quiet instrument's errors, in a start.
_MOST_CONDITION = 300  # Of a root of a covariance. With `LARGEST_RHO`, S and T then keep six digits.
MOST_K_FOR_ANY = 20  # The shape has 2 k^2 numbers.


def _limits(name: str, value: Any, low: float, high: float) -> tuple[float, float]:
    values = checks.grid(name, value, infinite=True)
    if len(values) > 2 or values[0] > values[-1] or values[0] < low or values[-1] > high:
        raise ValueError(
            f"{name}={value!r:.40}; pass one value, or the least and the greatest, from {low:g} to {high:g}"
        )
    return float(values[0]), float(values[-1])


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def _directions(k: int) -> np.ndarray:
    """The first instrument, all alike, and then other patterns of signs and other single instruments."""
    signs = np.array(list(itertools.product((1, -1), repeat=k))) if 2**k <= _MOST_SIGNS else None
    if signs is None:
        random = np.random.default_rng(0).choice((1, -1), (_MOST_SIGNS // 2, k))
        signs = np.vstack([np.ones(k), -np.ones(k), random, -random])
    axes = np.eye(k)[np.unique(np.linspace(0, k - 1, _MOST_AXES).astype(int))]
    found = _unit(np.vstack([axes[:1], signs, axes, -axes]))
    return found[np.sort(np.unique(found, axis=0, return_index=True)[1])]


@dataclasses.dataclass(frozen=True, eq=False)
class Nulls:
    """Homoskedastic errors, with variances of one."""

    k: int
    lam: tuple[float, float]
    rho: tuple[float, float]
    direction: np.ndarray | None  # Of mu, unless that is to be searched.

    is_homoskedastic = True
    description = "corrected under homoskedastic errors"

    @staticmethod
    def of(k: int, lam: Any, rho: Any, covariance: Any, first_stage: Any) -> "Nulls":
        """From a user's arguments."""
        direction = None if first_stage is None else first_stage_direction(first_stage, k)
        limits = k, _limits("lam", lam, 0, np.inf), _limits("rho", rho, -1, 1), direction
        if not isinstance(covariance, str):
            if limits[2] != (-1, 1):
                raise ValueError(f"rho={rho!r:.40} would be ignored, since the covariance fixes it; omit one of them")
            if np.shape(covariance) != (2 * k, 2 * k):
                raise ValueError(
                    f"covariance has shape {np.shape(covariance)}; with k={k} it must be {2 * k} x {2 * k}"
                )
            return UnderSigma(*limits, checks.symmetric_matrix("covariance", covariance, 2 * k))
        if checks.choice("covariance", covariance, ("homoskedastic", "any")) == "homoskedastic" or k == 1:
            return Nulls(*limits)
        if k > MOST_K_FOR_ANY:
            raise ValueError(f"covariance='any' needs k <= {MOST_K_FOR_ANY}, not k={k}; pass a Sigma of your own")
        return UnderAnySigma(*limits)

    def along_one_direction(self) -> "Nulls":
        """For a test that no rotation of the instruments changes."""
        is_needless = self.is_homoskedastic and self.direction is None
        return dataclasses.replace(self, direction=np.eye(self.k)[0]) if is_needless else self

    @property
    def roots(self) -> np.ndarray:
        """The range of a point's first coordinate."""
        return np.sqrt(np.minimum(self.lam, LARGEST_LAM))

    @property
    def angles(self) -> np.ndarray:
        return np.arcsin(self.rho)

    @property
    def starts(self) -> np.ndarray:
        """Shapes from which to search."""
        return _directions(self.k) if self.direction is None else self.direction[None]

    @property
    def has_moves(self) -> bool:
        """Whether there are shapes between the starts."""
        return self.direction is None and self.k > 1

    def jumps(self, point: np.ndarray, instruments: np.ndarray) -> np.ndarray:
        """Points that small moves would not reach: one instrument's first stage is reversed, zero or the strongest."""
        first_stage = max(point[0], _LEAST_ROOT_TO_JUMP) * point[2 : 2 + self.k]
        strongest = np.abs(first_stage).max()
        values = [(-first_stage[each], 0, strongest, -strongest) for each in instruments]
        stages = np.tile(first_stage, (np.size(values), 1))
        stages[np.arange(len(stages)), np.repeat(instruments, 4)] = np.ravel(values)
        stages = stages[stages.any(axis=1)]
        points = np.tile(point, (len(stages), 1))
        points[:, 0], points[:, 2 : 2 + self.k] = np.linalg.norm(stages, axis=1).clip(*self.roots), _unit(stages)
        return points

    def moved(self, shape: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """By each row of `steps`, which are as long as the shape and of a size of up to about one."""
        if self.direction is not None:
            return np.tile(shape[: self.k], (len(steps), 1))
        return _unit(shape[: self.k] + steps[:, : self.k] / np.sqrt(self.k))

    def sigma(self, point: np.ndarray) -> np.ndarray:
        return np.kron(correlation_matrix(np.clip(np.sin(point[1]), -LARGEST_RHO, LARGEST_RHO)), np.eye(self.k))

    def mu(self, point: np.ndarray) -> np.ndarray:
        return point[0] * point[2 : 2 + self.k]

    def covariance_of(self, points: np.ndarray) -> np.ndarray:
        """The coordinates that `sigma` reads."""
        return points[:, 1:2]

    def cell(self, point: np.ndarray) -> dict[str, Any]:
        """As a user would write it, with the limits themselves in place of what stands for them."""
        lam = float(np.sum(self.mu(point) ** 2))
        is_strongest = np.isclose(lam, min(self.lam[1], LARGEST_LAM), rtol=1e-12, atol=0)
        rho = float(np.clip(np.sin(point[1]), *self.rho))
        return {"lam": self.lam[1] if is_strongest else max(lam, self.lam[0]), "rho": rho}

    @property
    def scope(self) -> list[str]:
        """What a search of these cells cannot rule out."""
        found = ["Other covariances than homoskedastic ones can give more."] if self.k > 1 else []
        return found + self._local_scope

    @property
    def _local_scope(self) -> list[str]:
        return ["It is a lower bound, as not every direction of the first stage was tried."] if self.has_moves else []


@dataclasses.dataclass(frozen=True, eq=False)
class UnderSigma(Nulls):
    given: np.ndarray

    is_homoskedastic = False
    description = "corrected under one covariance"

    @functools.cached_property
    def _root(self) -> np.ndarray:
        """Of the first stage's covariance."""
        return matrix_power(self.given[self.k :, self.k :], 0.5)

    @property
    def roots(self) -> np.ndarray:
        deviations = np.linalg.eigvalsh(self._root)[[-1, 0]]
        return np.minimum(np.sqrt(self.lam) / deviations, np.sqrt(LARGEST_LAM))

    @property
    def angles(self) -> np.ndarray:
        return np.zeros(2)

    @property
    def starts(self) -> np.ndarray:
        if self.direction is not None:
            return _unit(np.linalg.solve(self._root, self.direction))[None]
        plain = _directions(self.k)
        if self.k == 1:
            return plain
        of_mu = np.vstack(
            [plain, plain * np.linalg.norm(self._root, axis=0)]
        )  # The patterns in mu and in its t ratios.
        axes = np.linalg.eigh(self._root)[1].T[[0, -1]]
        return np.vstack([_unit(np.linalg.solve(self._root, of_mu.T).T), axes, -axes])

    def sigma(self, point: np.ndarray) -> np.ndarray:
        return self.given

    def mu(self, point: np.ndarray) -> np.ndarray:
        along = self._root @ point[2:]
        return np.clip(point[0] * np.linalg.norm(along), *np.sqrt(self.lam)) * _unit(along)

    def cell(self, point: np.ndarray) -> dict[str, Any]:
        traces = np.einsum("iaja->ij", self.given.reshape(2, self.k, 2, self.k))
        lam = float(np.clip(np.sum(self.mu(point) ** 2), *self.lam))
        is_strongest = point[0] == np.sqrt(LARGEST_LAM)
        return {"lam": self.lam[1] if is_strongest else lam, "rho": traces[0, 1] / np.sqrt(traces[0, 0] * traces[1, 1])}

    @property
    def scope(self) -> list[str]:
        return ["It holds under this covariance only.", *self._local_scope]


class UnderAnySigma(Nulls):
    """The errors are A u and B (rho u + sqrt(1 - rho^2) v), for standard normal u and v. The shape ends in A and B."""

    is_homoskedastic = False
    description = "corrected under the covariances that a search tried"

    @property
    def starts(self) -> np.ndarray:
        """In each, the errors of one instrument, or of all but one, are quiet. The last are homoskedastic."""
        k = self.k
        same, first = np.ones(k), np.arange(k) == 0
        quiet = [np.where(first, _QUIET, 1), np.where(first, 1, _QUIET), np.where(first, np.sqrt(_QUIET), 1)]
        scales = [(a, b) for b in quiet for a in (same, b, np.where(first, -b, b))] + [(same, same)]
        directions = [np.eye(k)[0], _unit(same), -_unit(same), _unit(1.0 - first)] if self.direction is None else [same]
        return np.array([[*u, *np.diag(a).ravel(), *np.diag(b).ravel()] for a, b in scales for u in directions])

    @property
    def has_moves(self) -> bool:
        return True

    def moved(self, shape: np.ndarray, steps: np.ndarray) -> np.ndarray:
        k = self.k
        roots = shape[k:].reshape(2, k, k) @ (np.eye(k) + steps[:, k:].reshape(-1, 2, k, k) / np.sqrt(k))
        left, values, right = np.linalg.svd(roots)
        values = np.maximum(values / values[..., :1], 1 / _MOST_CONDITION)
        return np.hstack([super().moved(shape, steps), (left * values[..., None, :] @ right).reshape(len(steps), -1)])

    def _roots_and_direction(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Scaled so that lambda, the squared length of mu, is also the standardised strength."""
        k = self.k
        a, b = point[2 + k :].reshape(2, k, k)
        along = b @ (point[2 : 2 + k] if self.direction is None else _unit(np.linalg.solve(b, self.direction)))
        return a / np.linalg.norm(along), b / np.linalg.norm(along), _unit(along)

    def sigma(self, point: np.ndarray) -> np.ndarray:
        a, b, _ = self._roots_and_direction(point)
        both = np.block([[a, 0 * a], [0 * b, b]])
        return both @ super().sigma(point) @ both.T

    def mu(self, point: np.ndarray) -> np.ndarray:
        return point[0] * self._roots_and_direction(point)[2]

    def covariance_of(self, points: np.ndarray) -> np.ndarray:
        return points[:, 1:]

    def cell(self, point: np.ndarray) -> dict[str, Any]:
        found = super().cell(point)
        return found | {"rho": float(np.clip(found["rho"], -LARGEST_RHO, LARGEST_RHO)), "sigma": self.sigma(point)}

    @property
    def scope(self) -> list[str]:
        return ["It is a lower bound, as no search can try every covariance."]
