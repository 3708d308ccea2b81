"""The covariances and first stages that the HAC experiments share."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.stats import qmc

import ivjax as iv

COUNTRIES = {
    "AUL": "Australia",
    "CAN": "Canada",
    "FR": "France",
    "GER": "Germany",
    "ITA": "Italy",
    "JAP": "Japan",
    "NTH": "Netherlands",
    "SWD": "Sweden",
    "SWT": "Switzerland",
    "UK": "United Kingdom",
    "USA": "United States",
}


class Model(NamedTuple):
    """The null is beta = 0."""

    sigma: np.ndarray
    mu: np.ndarray
    scale: float = 10.0  # Of the MM priors.

    @classmethod
    def of(cls, design: iv.Design) -> "Model":
        settings = iv.envelope(design, "SU").settings[0]
        return cls(np.array(settings["sigma"]), np.array(settings["mu"][0]), settings.get("n", 100) / 10)

    @property
    def root(self) -> np.ndarray:
        """The mean of S is beta times mu, divided by this matrix."""
        return linalg.sqrtm(self.sigma[: len(self.mu), : len(self.mu)]).real

    @property
    def strength(self) -> float:
        """The length of the mean of S at beta = 1."""
        return float(np.linalg.norm(np.linalg.solve(self.root, self.mu)))

    def mm_tests(self, constraint: str, mu: np.ndarray | None = None) -> list[iv.Test]:
        """MM1, with Phi of unit Frobenius norm, and MM2."""
        mm1 = iv.Weight.mm1(self.scale / np.linalg.norm(iv.nearest_kronecker(self.sigma)[1]))
        return [iv.WAP(weight, constraint, mu=mu) for weight in (mm1, iv.Weight.mm2(self.scale))]

    def over_directions(self, units: np.ndarray, distances: tuple = (-3.5, -2.5, -1.5, 1.5, 2.5, 3.5)) -> iv.Design:
        """First stages as strong as `mu` that put the mean of S along each unit vector, at these lengths."""
        return iv.Design.hac(self.sigma, self.strength * units @ self.root, np.array(distances) / self.strength)


def moreira(k: int, lam: float, rho: float = 0.9, kronecker: bool = False) -> Model:
    return Model.of(iv.Design.moreira(k, lam, 0, rho=rho, kronecker=kronecker))


def collapse(k: int = 4, lam: float = 10, c: float = 10, epsilon: float = 0.01) -> Model:
    """After Moreira, Ridder and Sharifvaghefi: LM and CQLR have almost no power."""
    eye = np.eye(k)
    return Model(np.block([[eye, c * eye[::-1]], [c * eye[::-1], (c * c + epsilon) * eye]]), np.sqrt(lam) * eye[0])


def yogo(folder: Path, code: str, in_percent: bool = False) -> Model:
    """By default in units that give both diagonal blocks of sigma trace k, as ivjax does on data."""
    fit = iv.fit("dc ~ [rr ~ z1 + z2 + z3 + z4]", folder / f"{code}Q.txt", cov="HAC", lags=3)
    sigma, mu, scale = Model.of(fit.design(0.0))
    if in_percent:
        return Model(100**2 * sigma, 100 * mu, scale)
    units = np.repeat(np.sqrt(np.diag(sigma).reshape(2, -1).mean(axis=1)), len(mu))
    return Model(sigma / np.outer(units, units), mu / units[-1], scale)


def spread_directions(k: int, count: int, between: bool = False) -> np.ndarray:
    """Unit vectors that fill half a sphere evenly, or others that lie between them."""
    if k == 2:
        angle = np.pi * (np.arange(count) + between / 2) / count
        return np.column_stack([np.cos(angle), np.sin(angle)])
    if k == 3:
        height, turn = (np.arange(count) + 0.5) / count, np.pi * ((3 - np.sqrt(5)) * np.arange(count) + between)
        return np.column_stack([height, np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn)])
    normal = special.ndtri(qmc.Halton(k, rng=int(between)).random(count))
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)
