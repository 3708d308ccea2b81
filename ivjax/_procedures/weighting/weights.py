"""Weights over alternatives, for weighted-average-power tests."""

import os
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..._model.cells import MAX_R2, first_stages
from ..._model.design import Design, cells_of, parts_of
from ..._model.truths import Whitened, checked_window
from ..._numerics import checks, quadrature
from ..._report import files
from . import weight_files, weighted_ratios
from .priors import MM1, MM2, FirstStages, Following, Gaussian, Matrices, Moreira, Native, Polar, Prior, Truths, at_home

MAX_POINTS = 20_000


def _masses(mass: ArrayLike | None, distance: np.ndarray) -> np.ndarray:
    """Checked masses for points whose S has a mean of this length."""
    if len(distance) > MAX_POINTS:
        raise ValueError(f"the weight has {len(distance):,} points; the limit is {MAX_POINTS:,}")
    mass = checks.masses(mass, len(distance))
    Prior(mass, False).off_null(distance)
    return mass


def _scale(scale: float) -> float:
    return checks.between("scale", scale, 0, np.inf)


class Weight:
    """A distribution over alternatives, which says where power matters.

    `WAP(weight)` is the similar test with the most power on average over it. Build a weight with `Weight.points`,
    `Weight.from_design`, `Weight.from_density` or `Weight.for_length`, not by calling the class. `Weight.hac`,
    `Weight.gaussian`, `Weight.mm1` and `Weight.mm2` put mass on first stages, and serve under any covariance.

    Masses are scaled to sum to one. Points on the null say nothing about power, and the test ignores them. A
    *symmetric* weight shares each mass equally between θ and −θ, which makes its test two-sided.

    References:
        Andrews, Moreira and Stock (2004), section 4.1.

    Example:
        >>> import ivjax as iv
        >>> weight = iv.Weight.points(r2=[6, 16], theta=[1.4, 0.5], mass=[3, 1])
        >>> weight, iv.WAP(weight)
        (<Weight: 2 points, symmetric>, <WAP test>)
    """

    def __init__(self, prior: Prior) -> None:
        if not isinstance(prior, Prior):
            raise TypeError("build a Weight with Weight.points, hac, from_design, from_density, gaussian, mm1 or mm2")
        self._prior = prior

    @classmethod
    def points(cls, r2: ArrayLike, theta: ArrayLike, mass: ArrayLike | None = None, symmetric: bool = True) -> "Weight":
        """Masses on the alternatives `(r2[i], theta[i])`, in the coordinates of `Design.polar`.

        Args:
            r2: The instruments' strength r² at each point. A single number is repeated.
            theta: The angle θ from the null at each point, in radians. A single number is repeated.
            mass: One mass for each point, on any scale. They are equal by default.
            symmetric: Whether to share each mass between θ and −θ, for a two-sided test.

        Returns:
            The weight, for an invariant test.

        Raises:
            ValueError: If the lengths disagree, `r2` or a mass is negative, no mass lies off the null, or there are
                more than 20,000 points.
            TypeError: If an argument has the wrong type.

        References:
            Andrews, Moreira and Stock (2008), sections 3 and 3.3.

        Example:
            >>> import ivjax as iv
            >>> iv.Weight.points(r2=[4, 16], theta=0.5, mass=[3, 1]).mass.tolist()
            [0.75, 0.25]
        """
        r2 = checks.finite("r2", r2, 0, MAX_R2)
        theta = checks.finite("theta", theta)
        try:
            r2, theta = (array.flatten() for array in np.broadcast_arrays(r2, theta))
        except ValueError:
            raise ValueError(
                f"r2 has shape {r2.shape} and theta {theta.shape}; they are paired, so use from_design for a grid"
            ) from None
        if not r2.size:
            raise ValueError("r2 and theta are empty; a weight needs at least one point")
        return cls(Polar(_masses(mass, np.sqrt(r2) * np.sin(theta)), checks.truth("symmetric", symmetric), r2, theta))

    @classmethod
    def hac(cls, beta: ArrayLike, mu: ArrayLike, mass: ArrayLike | None = None, symmetric: bool = False) -> "Weight":
        """Masses on the alternatives `(beta[i], mu[i])`, for errors with any covariance.

        Args:
            beta: The coefficient β at each point. A single number is repeated.
            mu: The first stage μ at each point, as in `Design.hac`, with one row of length k for each. A single row is
                repeated.
            mass: One mass for each point, on any scale. They are equal by default.
            symmetric: Whether to share each mass with its mirror image, at which the mean of S has the other sign.

        Returns:
            The weight, for designs and data with k instruments.

        Raises:
            ValueError: If the lengths disagree, a mass is negative, no mass lies on a nonzero first stage, or there are
                more than 20,000 points.
            TypeError: If an argument has the wrong type.

        References:
            Moreira and Moreira (2015), section 3.

        Example:
            >>> import ivjax as iv
            >>> iv.Weight.hac(beta=[-1, 1], mu=[2, 2]).mu.tolist()
            [[2.0, 2.0], [2.0, 2.0]]
        """
        beta = checks.grid("beta", beta)
        mu = first_stages(mu)
        if len({len(beta), len(mu)} - {1}) > 1:
            raise ValueError(
                f"beta has {len(beta)} entries and mu {len(mu)} rows; they are paired, so use from_design for a grid"
            )
        a = np.ones((max(len(beta), len(mu)), 2))
        mu = np.broadcast_to(mu, (len(a), mu.shape[1])).copy()
        a[:, 0] = beta
        return cls(FirstStages(_masses(mass, np.linalg.norm(mu, axis=1)), checks.truth("symmetric", symmetric), a, mu))

    @classmethod
    def from_design(cls, design: Design, mass: ArrayLike | None = None, symmetric: bool | None = None) -> "Weight":
        """One mass on each cell of a design.

        Args:
            design: Any `Design`. A HAC design must have a single `beta0`.
            mass: One mass for each cell, in the design's order and on any scale. They are equal by default.
            symmetric: Whether to share each mass with its mirror image, for a two-sided test. By default it is shared,
                except on a HAC design.

        Returns:
            The weight. It is like one from `Weight.points` for a polar or native design, and from `Weight.hac` for a
            HAC design.

        Raises:
            ValueError: If `mass` has the wrong length or a negative entry, no mass lies off the null, there are more
                than 20,000 cells, or a HAC design has a grid of `beta0`. Also if a multivariate design's `lam` has rank
                above two.
            TypeError: If `design` is not a `Design`, or another argument has the wrong type.

        References:
            Andrews, Moreira and Stock (2004), sections 4.1 and 13.

        Example:
            >>> import ivjax as iv
            >>> iv.Weight.from_design(iv.Design.polar(k=5, r2=[4, 16], theta=[0.5, 1, 1.5]))
            <Weight: 6 points, symmetric>
        """
        cells = cells_of(design)
        symmetric = checks.truth("symmetric", cells.kind != "hac" if symmetric is None else symmetric)
        if cells.kind == "multivariate":
            factors = weighted_ratios.noncentrality_factors(cells.mean_matrices())
            return cls(Matrices(_masses(mass, cells.m), symmetric, factors))
        if cells.kind == "hac":
            cells.require_one_null("Weight.from_design")
            assert cells.a is not None and cells.mu is not None
            return cls(FirstStages(_masses(mass, cells.m), symmetric, cells.a, cells.mu))
        return cls.points(cells.columns["r2"], cells.columns["theta"], mass, symmetric)

    @classmethod
    def for_length(
        cls, truths: Design, mass: ArrayLike | None = None, metric: str = "arc", within: float | None = None
    ) -> "Weight":
        """The weight whose `WAP` test gives the invariant similar set of least average length over some truths.

        A set's expected length is the integral over the nulls of one less the power. So at each null the best test is
        the one with most power against the truths, each weighted by what a null there adds to its length. A truth is
        taken as a strength and an endogeneity, so the set shifts with y and scales with y and x, on any data. A change
        of sign mirrors it only if the masses are symmetric in the endogeneity.

        With the constraint "nonsimilar", the average of `set_length` bounds that of every valid invariant set. With
        "LU", the set is the shortest that comes from a locally unbiased invariant test.

        A set that is aimed at a few truths is valid at all, but can be long at others, and can be empty. For data,
        spread the mass over every correlation, and up to instruments stronger than yours.

        Args:
            truths: A design with one regressor and a true β, in which invariant tests apply. It may have a grid of
                `rho`. Its `beta0` plays no part.
            mass: One mass for each truth, on any scale, in the order of `set_length`'s rows: by `rho`, then `lam`, then
                `beta`. They are equal by default.
            metric, within: How length is measured, as in `set_length`, except that the default is "arc". `within` is
                in the units of `truths`, not of later data. At a null that is not `within` reach of any truth, the
                test is CLR, so the set can have stray pieces there. On data, keep to "arc".

        Returns:
            The weight. Its test is named "Shortest".

        Raises:
            ValueError: If the design is polar or has several regressors, its covariance is not a Kronecker product, or
                it has over 20,000 truths. Also if `mass` has the wrong shape or a negative entry, no mass lies on a
                nonzero first stage, or `within` is not positive or is given with "arc".
            TypeError: If `truths` is not a `Design`, or another argument has the wrong type.

        References:
            Pratt (1961), for the link between length and power. The construction is ivjax's own.

        Example:
            >>> import ivjax as iv
            >>> weight = iv.Weight.for_length(iv.Design.native(k=3, lam=[6, 18], beta=0, rho=[-0.5, 0, 0.5]))
            >>> weight, iv.WAP(weight)
            (<Weight: 6 truths>, <Shortest test>)
        """
        parts = parts_of(truths, "truths")
        if not (setting := parts[0].setting).invariant:
            raise ValueError(
                "for_length needs truths whose covariance is a Kronecker product, and this one is off by "
                f"{setting.covariance.kronecker_gap:.2g}; use Design.native, or the CW test, which takes any covariance"
            )
        r2, beta, unit = Whitened.of_all(parts, "for_length")
        within = checked_window(metric, within)
        if np.ndim(given := checks.finite("mass", np.ones(len(r2)) if mass is None else mass, low=0)) > 1:
            raise ValueError(
                f"mass has shape {given.shape}; pass a flat list, with one for each of the {len(r2)} truths"
            )
        if not np.any(r2):
            raise ValueError("every truth has lam=0, where all similar sets are equally long; add one with lam > 0")
        # A truth's length grows by its unit times d tan(null), and the second factor is the same for all.
        masses = checks.masses(_masses(given, np.sqrt(r2)) * (1 if within is None else unit), len(r2))
        reach = np.inf if within is None else within / unit
        angle, low, high = np.arctan([beta, beta - reach, beta + reach])
        return cls(Truths(masses, False, r2, angle, low, high, "Shortest"))

    @classmethod
    def from_density(
        cls,
        density: Callable[[np.ndarray, np.ndarray], ArrayLike],
        r2: tuple[float, float],
        theta: tuple[float, float] = (0.0, np.pi / 2),
        nodes: int | tuple[int, int] = 10,
        symmetric: bool = True,
    ) -> "Weight":
        """A continuous weight on a rectangle of the coordinates of `Design.polar`.

        The density is replaced by masses on a grid of Gauss-Legendre nodes.

        Args:
            density: A function `density(r2, theta)` of two NumPy arrays. It need not integrate to one.
            r2: The range `(low, high)` of the instruments' strength r².
            theta: The range of the angle θ from the null. The default is 0 to π/2.
            nodes: The number of points along each side, or a pair of numbers for `r2` and `theta`.
            symmetric: Whether to share each mass between θ and −θ, for a two-sided test.

        Returns:
            The weight, as from `Weight.points`.

        Raises:
            ValueError: If a range is not an increasing pair, there are more than 20,000 points, or the density is
                negative, not finite, zero everywhere or of the wrong shape.
            TypeError: If `density` is not a function, or another argument has the wrong type.

        References:
            Andrews, Moreira and Stock (2004), section 4.1.

        Example:
            >>> import ivjax as iv
            >>> iv.Weight.from_density(lambda r2, theta: 1 / r2, r2=(2, 32), nodes=(4, 3))
            <Weight: 12 points, symmetric>
        """
        if not callable(density):
            raise TypeError(f"density={density!r}; pass a function of (r2, theta)")
        if np.shape(nodes) not in ((), (2,)):
            raise ValueError(f"nodes={nodes!r}; pass a number, or a pair for r2 and theta")
        rules = []
        for name, ends, count in zip(("r2", "theta"), (r2, theta), np.broadcast_to(nodes, 2), strict=True):
            limits = checks.grid(name, ends)
            if len(limits) != 2 or limits[0] >= limits[1]:
                raise ValueError(f"{name}={ends!r}; pass the range as (low, high)")
            rules.append(quadrature.panels(limits, checks.whole_number("nodes", count, 1, 1000)))
        points = np.meshgrid(rules[0][0], rules[1][0], indexing="ij")
        values = checks.finite("density", density(*points), low=0)
        if values.shape not in ((), points[0].shape):
            raise ValueError(f"density returned shape {values.shape} for inputs of shape {points[0].shape}")
        return cls.points(points[0], points[1], values * np.outer(rules[0][1], rules[1][1]), symmetric)

    @classmethod
    def gaussian(
        cls, beta: ArrayLike, mass: ArrayLike | None = None, *, cov: ArrayLike | None = None, scale: float = 10.0
    ) -> "Weight":
        """Masses on values of β, each with a normal first stage μ ~ N(0, `scale` × `cov`).

        Args:
            beta: The values of the coefficient β.
            mass: One mass for each, on any scale. They are equal by default.
            cov: A k × k positive semidefinite matrix. The default is the factor Φ that `nearest_kronecker` finds in the
                covariance of the design or the data.
            scale: A positive multiple of `cov`. A larger one favours stronger instruments.

        Returns:
            The weight, for errors with any covariance. It is not symmetric.

        Raises:
            ValueError: If `mass` has the wrong length, is negative or is all zero, `cov` is not positive semidefinite,
                or `scale` is not positive.
            TypeError: If an argument is not numeric.

        References:
            It is the MM1 weight of Moreira and Moreira (2015), section 2, with your own distribution for β.

        Example:
            >>> import ivjax as iv
            >>> iv.WAP(iv.Weight.gaussian(beta=[-1, 1], scale=5), "SU")
            <WAP-SU test>
        """
        beta = checks.grid("beta", beta)
        if cov is not None:
            cov = checks.symmetric_matrix("cov", cov, len(np.atleast_1d(checks.finite("cov", cov))), singular=True)
        return cls(Gaussian(_masses(mass, np.ones_like(beta)), False, beta, cov, _scale(scale)))

    @classmethod
    def mm1(cls, scale: float = 10.0) -> "Weight":
        """The MM1 weight, under which β ~ N(β0, 1) and the first stage is μ ~ N(0, `scale` × Φ).

        Φ is the factor that `nearest_kronecker` finds in the covariance of the design or the data. The similar test of
        this weight can be badly biased, so prefer the constraint "SU", or `Weight.mm2`.

        Args:
            scale: The paper's σ². A larger one favours stronger instruments. The named tests, such as "MM1-SU", take 10
                in a design and n/10 on data with n rows.

        Returns:
            The weight, for errors with any covariance.

        Raises:
            ValueError: If `scale` is not positive.
            TypeError: If it is not a number.

        References:
            Moreira and Moreira (2015), section 2.

        Example:
            >>> import ivjax as iv
            >>> iv.WAP(iv.Weight.mm1(scale=20), "SU")
            <MM1-SU test>
        """
        return cls(MM1.with_scale(_scale(scale)))

    @classmethod
    def mm2(cls, scale: float = 10.0) -> "Weight":
        """The MM2 weight, under which the direction of (β, 1) is uniform and the first stage μ is normal.

        With Ω ⊗ Φ from `nearest_kronecker`, the direction is uniform once Ω is standardised, and the covariance of μ is
        proportional to `scale` × Φ. If the errors' covariance is that Kronecker product, the test is two-sided.

        Args:
            scale: The paper's ζ. A larger one favours stronger instruments. The named tests, such as "MM2-SU", take 10
                in a design and n/10 on data with n rows.

        Returns:
            The weight, for errors with any covariance.

        Raises:
            ValueError: If `scale` is not positive.
            TypeError: If it is not a number.

        References:
            Moreira and Moreira (2015), section 2.

        Example:
            >>> import ivjax as iv
            >>> iv.WAP(iv.Weight.mm2(scale=20), "SU")
            <MM2-SU test>
        """
        return cls(MM2.with_scale(_scale(scale)))

    def symmetrised(self) -> "Weight":
        """This weight with each mass shared equally with its mirror image, at which the mean of S has the other sign.

        Its test treats S and −S alike, so it is two-sided and strongly unbiased with no constraint. Unless the
        covariance is a Kronecker product, a mirror image need not be an alternative that the model allows, and
        `WAP(weight, "SU")` then has more power against the weight.

        Returns:
            The symmetric weight. The tests of MM1 and MM2 are named "MM1-sym" and "MM2-sym".

        References:
            Moreira and Moreira (2015), equation 2.18.

        Example:
            >>> import ivjax as iv
            >>> iv.WAP(iv.Weight.mm1().symmetrised())
            <MM1-sym test>
        """
        return Weight(self._prior.symmetrised())

    def following(self, design: Design) -> "Weight":
        """This weight, made to keep the aim that it has in a design while the null moves or the data change.

        A weight on values of β is tied to one null, so a confidence set from it depends on where zero lies. Here each
        alternative keeps its angle from the null, its strength and the direction of its first stage instead. Those are
        measured by the 2 × 2 matrix of the traces of Σ's blocks. A set then moves by c if c x is added to y, and
        follows the units of y and x.

        Args:
            design: The design for which the weight was made. Only its covariance and its one `beta0` matter.

        Returns:
            A weight that gives the same test as this one in `design`. One on polar or native points, or one that
            follows a design already, is returned as it is.

        Raises:
            ValueError: If the design is polar, has another k than the weight, or has a grid of `beta0` or `rho`.
            TypeError: If it is not a `Design`.

        References:
            The construction is ivjax's own.

        Example:
            >>> import ivjax as iv
            >>> design = iv.Design.moreira(k=2, lam=10, beta=[-0.6, 0.6], kronecker=False)
            >>> iv.Weight.from_design(design).following(design)
            <Weight: 2 points, following>
        """
        cells = cells_of(design)
        if isinstance(self._prior, Native):
            cells.require_one_null("following")
            if cells.setting.p > 1:
                raise ValueError(f"this weight is for one endogenous regressor, not p={cells.setting.p}")
            cells.setting.require_omega("following weight's")
        return Weight(self._prior.following(cells.setting))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Weight":
        """Read a weight that `Weight.save` wrote, in this release or an earlier one.

        Args:
            path: The file.

        Returns:
            The weight, exactly as it was saved.

        Raises:
            ValueError: If the file cannot be read, is damaged, holds something else, or needs a newer ivjax.
            TypeError: If `path` is not a path.

        Example:
            >>> import ivjax as iv
            >>> iv.Weight.points(r2=[4, 16], theta=0.5).save("weight.json")
            >>> iv.Weight.load("weight.json").r2.tolist()
            [4.0, 16.0]
        """
        return cls(weight_files.load(files.as_path("path", path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weight as JSON, with a format version and a checksum, for `Weight.load`.

        Args:
            path: The file. One that exists is replaced in a single step, so a crash never leaves half of it.

        Raises:
            ValueError: If `path` is a folder, or its folder cannot be written to.
            TypeError: If it is not a path.
            PermissionError: If the file is locked. The message says where the new content was left.

        Example:
            >>> import ivjax as iv
            >>> iv.Weight.mm2().save("weight.json")
            >>> iv.Weight.load("weight.json")
            <Weight: MM2>
        """
        weight_files.save(self._prior, files.as_path("path", path))

    def _first_stages(self) -> FirstStages:
        if not isinstance(prior := at_home(self._prior), FirstStages):
            raise AttributeError("only a weight on the points of a HAC design has beta and mu")
        return prior

    @property
    def beta(self) -> np.ndarray:
        """The coefficient β at each point of a weight from `Weight.hac` or a HAC design.

        Other weights raise `AttributeError`.
        """
        return self._first_stages().a[:, 0].copy()

    @property
    def mu(self) -> np.ndarray:
        """The first stage μ at each point of a weight from `Weight.hac` or a HAC design, with one row for each.

        Other weights raise `AttributeError`.
        """
        return self._first_stages().mu.copy()

    def _polar(self) -> Polar:
        if not isinstance(self._prior, Polar):
            raise AttributeError("only a weight on polar or native points has r2 and theta")
        return self._prior

    @property
    def r2(self) -> np.ndarray:
        """The strength r² at each point of a weight on polar or native points.

        Other weights raise `AttributeError`.
        """
        return self._polar().r2.copy()

    @property
    def theta(self) -> np.ndarray:
        """The angle θ from the null at each point of a weight on polar or native points, in radians.

        Other weights raise `AttributeError`.
        """
        return self._polar().theta.copy()

    @property
    def mass(self) -> np.ndarray:
        """The mass on each point, scaled to sum to one. The MM1 and MM2 weights have no points, and give one mass."""
        return self._prior.mass.copy()

    @property
    def symmetric(self) -> bool:
        """Whether each mass is shared equally between θ and −θ, which makes the test two-sided."""
        return self._prior.symmetric

    def __repr__(self) -> str:
        noun = "truth" if isinstance(self._prior, Truths) else "point"
        words = f"{len(self.mass)} {noun}{'s' * (len(self.mass) > 1)}{', symmetric' * self.symmetric}"
        if isinstance(at_home(self._prior), Moreira):
            words = self._prior.label
        return f"<Weight: {words}{', following' * isinstance(self._prior, Following)}>"
