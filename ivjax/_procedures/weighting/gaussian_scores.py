"""Statistics for any Sigma that sweep over every beta (Moreira and Moreira 2015): MM1, MM2, CIL and the full LR.

Each value of beta gives a log density that is a quadratic in S once T is known (`finite_mixtures`). A weight is the
integral of their exponentials, and LR is their maximum.
"""

import contextlib
import dataclasses
import enum
import functools
import math
from typing import NamedTuple

import numpy as np

from ..._model import coordinates
from ..._model.setting import Setting
from ..._numerics import circle, extrema, quadrature
from ..._numerics.errors import ConvergenceError
from ..._regions.calibration.exponents import Exponents, LocalScore
from ..._regions.interfaces import OfS, QuadraticScore
from ..._runtime.arrays import Array, Numeric, logsumexp, matrix_power, namespace, pytree, repeat, static
from .finite_mixtures import Factors, GaussianMixture, integrate_mu

_MAX_NODES = 1024  # Only a Sigma that is all but singular needs more.
_NODE_ERROR = 0.004  # Root mean square, in the log. It moves power by about a hundredth of that.
EVEN_NODES = 64  # With no focus, they resolve the peak up to a Q_T of about 100.
_EVEN = circle.Foci(np.zeros(1), np.ones(1))
_TYPICAL_DRAWS = 8
_SURVEYED = 256  # Even angles, at which the integrand is searched for further peaks.
_DEEP = 30  # A peak this far below the highest is reached only by a large S, which coarser nodes serve.
DISTANT = 100.0  # In standard units of beta0. Beyond it, MM1's prior keeps its shape.

# `Sweep._focus` runs for every draw of T, so it takes a fixed number of rounds with few nodes.
_FOCUS_ROUNDS = 7
_FOCUS_NODES = 12
# A round may change the width only by these factors, as so few nodes cannot measure a much narrower peak. Seven rounds
# can then reach a width of 6e-5.
_MOST_NARROWING = 0.25
_MOST_WIDENING = 2
_WIDTH_PER_SPREAD = 4.5  # Half of the nodes lie within a width of the centre, and so cover the whole peak.
_CIL_WIDTH_PER_SPREAD = 2  # Its spread is about the null, and so includes the distance to the peak.
_MISSED_SPREAD = np.pi / 24  # In u. A peak narrower than this can fall between the nodes, and gets its own focus.
_SHARP_BEND = 0.05  # In the angle. Even nodes resolve a wider one at no great cost.
# With fewer, two rules could agree by both missing a peak.
_FEWEST_NODES = 16
_NODES_PER_FOCUS = 12
HALF_RULE_ERROR = 0.05  # The error falls geometrically, so the whole rule's is about the square of this.
# Values of S at which nodes are checked. They are widened, to reach the null's tail.
_PROBES = 64
_PROBE_SCALE = 1.3


class _Focus(NamedTuple):
    """The map from equally spaced u to angle = centre + arctan(width tan u)."""

    centre: Array
    width: Array


class Integrand(enum.StrEnum):
    """What a `Sweep` does with mu and with the direction of (beta, 1)."""

    MM1 = "MM1"  # Integrates both, under that weight.
    MM2 = "MM2"
    CIL = "CIL"  # Integrates mu under a flat prior, and beta under |beta - beta0|^(k - 2).
    LR = "LR"  # Maximises over both.

    @property
    def has_gaussian_prior(self) -> bool:
        return self in (Integrand.MM1, Integrand.MM2)


@pytree
class Sweep(QuadraticScore):
    """An integral or maximum over the loadings start cos(angle) + turn sin(angle); angle 0 is the null.

    The integrand has period pi and a peak that narrows like 1 / |T|. The map
    angle = centre + arctan(width tan u) keeps it periodic and analytic while opening the peak up, so
    equally spaced u converge geometrically at any strength.

    Far from a Kronecker Sigma, the moments' variance can all but vanish at some beta. The loadings bend sharply there,
    and the integrand has a dip or a peak, depending on S. Each such bend gets a focus of its own.
    """

    start: Array
    turn: Array
    kind: Integrand = static()
    nodes: int = static()
    bends: circle.Foci | None = None  # Those that `given` covers. `resolved` sets them where they are needed.
    is_mirrored: bool = static(default=False)  # Then the integral is averaged over S and -S.

    @property
    def terms(self) -> int:
        return self.nodes * (1 + self.is_mirrored)

    def mirrored(self) -> "Sweep":
        return dataclasses.replace(self, is_mirrored=True)

    @property
    def scale(self) -> float:
        return 2.0 if self.kind is Integrand.LR else 1.0

    def _loadings(self, cosine: Array, sine: Array) -> Array:
        return cosine[:, None, None] * self.start + sine[:, None, None] * self.turn

    def _at(self, angle: Array) -> Factors:
        xp = namespace(angle, self.start)
        cosine, sine = xp.cos(angle), xp.sin(angle)
        loadings = self._loadings(cosine, sine)
        if self.kind is not Integrand.MM1:
            return integrate_mu(
                loadings, xp.ones_like(angle) if self.kind is Integrand.MM2 else None, self.kind is Integrand.LR
            )
        # Here beta - beta0 = tan(angle) is standard normal, and the loadings are per unit of cos(angle).
        cosine2 = xp.maximum(cosine**2, 1e-6)
        return integrate_mu(loadings, cosine2).weighted(_log_mm1_density(sine, cosine2))

    def mixture(self, typical_t: np.ndarray, stretch: float = 1.0) -> GaussianMixture:
        """MM1 or MM2 on equally spaced nodes, which do not depend on T.

        They are enough for these values of T, also if the first stages are made `stretch` times as long.
        """
        stretched = dataclasses.replace(self, start=stretch * self.start, turn=stretch * self.turn)
        count = max(each._with_enough_nodes(typical_t, _EVEN).nodes for each in (self, stretched))
        angle = circle.midpoints(count)
        cosine, sine = np.cos(angle), np.sin(angle)
        weight = GaussianMixture(self._loadings(cosine, sine), np.full(count, -math.log(count)))
        if self.kind is Integrand.MM1:
            log_mass = weight.log_mass + _log_mm1_density(sine, cosine**2)
            kept = log_mass > -_DEEP
            weight = GaussianMixture((weight.loadings / cosine[:, None, None])[kept], log_mass[kept])
        return weight.mirrored() if self.is_mirrored else weight

    def as_mixture(self) -> GaussianMixture:
        """With enough nodes for the values of T that the weight itself makes typical."""
        k = self.start.shape[-1]
        _, covariances, log_mass = self.mixture(np.zeros((1, k, 1))).components_of_t()
        spread = matrix_power(np.tensordot(np.exp(log_mass), covariances, 1), 0.5)
        return self.mixture((probes(k)[:_TYPICAL_DRAWS] @ spread)[..., None])

    def _rule(self, count: int, centre: Array, width: Array) -> tuple[Factors, Array, Array]:
        """The nodes, their log weights, and u."""
        xp = namespace(centre, self.start)
        u = xp.asarray(circle.midpoints(count), self.start.dtype)
        stretch = xp.cos(u) ** 2 + (width * xp.sin(u)) ** 2
        log_weights = self._log_weights(width / stretch, width**2 / stretch)
        return self._at(centre + _opened(u, width)), log_weights, u

    def _log_weights(self, spacing: Array, sine_ratio2: Array) -> Array:
        """From d angle / du and, for CIL's weight |sin(angle)|^(k - 2), the square of sin(angle) / sin(u)."""
        xp = namespace(spacing)
        count = len(spacing)
        power = self.start.shape[-1] - 2
        log_weights = xp.log(spacing / count)
        if self.kind is not Integrand.CIL:
            return log_weights
        return log_weights + power / 2 * xp.log(sine_ratio2) + xp.asarray(_log_sine_power(power, count), spacing.dtype)

    def _focus(self, t: Array, s: Array | None = None) -> _Focus:
        """A centre and width for the peaks at the columns of `t`, and at S = 0 or the given S.

        It seeks the focus under which the integrand, as a density of u, has circular mean zero and a set spread. This
        is a fixed-point iteration from the even rule: each round measures those two moments with the current nodes,
        moves the centre to the mean and rescales the width. It stops after `_FOCUS_ROUNDS`; `resolved` and `near` then
        check the rule that results.
        """
        xp = namespace(t)

        def narrow(state: _Focus) -> _Focus:
            centre, width = state
            factors, log_weights, u = self._rule(_FOCUS_NODES, centre, width)
            fitted = factors.on_t @ t + (0 if s is None else (factors.on_s @ s)[..., None])
            log_mass = (log_weights + factors.log_mass)[:, None] + xp.sum(fitted * fitted, axis=1) / 2
            mass = xp.exp(log_mass - logsumexp(log_mass)).mean(axis=1)
            east, north = mass @ xp.cos(2 * u), mass @ xp.sin(2 * u) * (self.kind is not Integrand.CIL)
            # The standard deviation of u, were 2u a wrapped normal with this mean resultant.
            spread = xp.sqrt(-xp.log(xp.clip(east**2 + north**2, 1e-6, 1)) / 4)
            if self.kind is Integrand.CIL:  # Its weight has a kink at the null, where the centre must stay.
                factor = xp.where(east > 0, _CIL_WIDTH_PER_SPREAD * spread, _MOST_WIDENING)
            else:
                centre = centre + _opened(xp.arctan2(north, east) / 2, width)
                factor = _WIDTH_PER_SPREAD * spread
            return _Focus(centre, xp.minimum(width * xp.clip(factor, _MOST_NARROWING, _MOST_WIDENING), 1))

        return repeat(_FOCUS_ROUNDS, narrow, _Focus(xp.zeros((), t.dtype), xp.ones((), t.dtype)))

    def sharp_bends(self) -> circle.Foci:
        return circle.bends(self.start, self.turn, _SHARP_BEND)

    def _focus_and_bends(self, t: Array) -> circle.Foci:
        xp = namespace(t)
        focus = self._focus(t)
        if self.bends is None:
            return circle.Foci(focus.centre[None], focus.width[None])
        centres = xp.append(focus.centre, self.bends.centres)
        heights = self._at(centres).at(t[:, 0]).constant
        widths = xp.minimum(self.bends.widths * _widening(heights.max() - heights[1:]), 1)
        return circle.Foci(centres, xp.append(focus.width, widths))

    def _foci(self, survey: Factors, t: np.ndarray, s: np.ndarray | None = None) -> circle.Foci:
        """The main focus for the columns of `t`, and one for each other peak or bend that its nodes would step over.

        Such peaks arise far from a Kronecker Sigma. Their shape is smooth however narrow a large T makes them.
        """
        main = circle.Foci(*np.reshape(self._focus(t, s), (2, 1)))
        centres, spreads, heights = circle.peaks(survey.log_density(t[:, 0], s))
        if len((bends := self.sharp_bends()).centres):
            centres, spreads = np.append(centres, bends.centres), np.append(spreads, bends.widths / _WIDTH_PER_SPREAD)
            heights = np.append(heights, self._at(bends.centres).log_density(t[:, 0], s))
        spreads = spreads * _widening(heights.max(initial=-np.inf) - heights)
        missed = spreads * main.density(centres) < _MISSED_SPREAD
        widths = _WIDTH_PER_SPREAD * spreads[missed]
        return circle.Foci(np.append(main.centres, centres[missed]), np.append(main.widths, widths))

    def _rule_about(self, count: int, foci: circle.Foci) -> tuple[Factors, Array]:
        """The nodes and their log weights."""
        if len(foci.centres) == 1:
            return self._rule(count, foci.centres[0], foci.widths[0])[:2]
        xp = namespace(foci.centres)
        angles = foci.angles(u := xp.asarray(circle.midpoints(count), self.start.dtype))
        return self._at(angles), self._log_weights(1 / foci.density(angles), (xp.sin(angles) / xp.sin(u)) ** 2)

    def _covering(self, count: int, foci: circle.Foci) -> Factors:
        factors, log_weights = self._rule_about(count, foci)
        if self.kind is Integrand.LR:
            return factors
        return factors.weighted(log_weights).mirrored() if self.is_mirrored else factors.weighted(log_weights)

    def _base(self, t: Array) -> Array:
        return self._at(namespace(t).zeros(1, t.dtype)).at(t).constant[0]

    def with_fixed_nodes(self, t: Array) -> Exponents:
        return Exponents(self._covering(EVEN_NODES, _EVEN).at(t), self.kind is Integrand.LR)

    def exponents(self, t: Array) -> Exponents:
        nodes = self._covering(self.nodes, self._focus_and_bends(t[:, None])).at(t)
        return Exponents(nodes, self.kind is Integrand.LR)

    def given(self, t: Array) -> tuple[OfS, Array]:
        base = self._base(t[:, 0])
        nodes = self.exponents(t[:, 0]).nodes
        score = Exponents(nodes._replace(constant=nodes.constant - base), self.kind is Integrand.LR)
        return lambda s: self.scale * score(s), base

    def observe(self, s: np.ndarray, t: np.ndarray) -> float:
        """The statistic at one point, accurate however far that lies from the null."""
        if self.is_mirrored:  # Each side has peaks of its own.
            plain = dataclasses.replace(self, is_mirrored=False)
            return float(np.logaddexp(plain.observe(s, t), plain.observe(-s, t)) - math.log(2))
        if self.kind is not Integrand.LR:
            foci = self._foci(self._at(circle.midpoints(_SURVEYED)), t, s)
            nodes = self._covering(max(256, self.nodes), foci).at(t[:, 0])
            return float(logsumexp(nodes(s[None]))[0] - self._base(t[:, 0]))
        highest = self.highest((s, t[:, 0]))
        if len((bends := self.sharp_bends()).centres):
            highest = max(highest, self.highest((s, t[:, 0]), bends))
        return max(2 * float(highest), 0.0)

    def highest(self, at: tuple[Array, Array], foci: circle.Foci | None = None) -> Array:
        """Of the exponent over all angles, at one S and T. The search starts from even nodes, or those of `foci`."""
        s, t = at

        def negated(u: Array) -> Array:
            return -self._at(u if foci is None else foci.angles(u)).at(t)(s[None])[:, 0]

        return -extrema.periodic_minima(negated, 4 * self.nodes)[1][0]

    def _more_nodes(self, count: int) -> int:
        """The next of 16, 24, 32, 48, 64 and so on. There are few counts, since each is a program to compile."""
        if count >= _MAX_NODES:
            raise ConvergenceError(
                f"the {self.kind} statistic is not resolved by {_MAX_NODES} nodes, because sigma is close "
                "to singular; use AR, LM or CQLR"
            )
        return count * 3 // 2 if count % 3 else count * 4 // 3

    def resolved(self, typical_t: np.ndarray) -> "Sweep":
        """With enough nodes for `given`. One focus is kept wherever it serves, and with it what a seed gives."""
        if not len((bends := self.sharp_bends()).centres):
            return self._with_enough_nodes(typical_t)
        s = probes(typical_t.shape[1])

        def agree(one: Sweep, other: Sweep) -> bool:
            errors = (np.std(one.given(t)[0](s) - other.given(t)[0](s)) / self.scale for t in typical_t)
            return all(error <= _NODE_ERROR for error in errors)

        bent = dataclasses.replace(self, bends=bends)._with_enough_nodes(typical_t)
        while not agree(bent, finer := dataclasses.replace(bent, nodes=2 * bent.nodes)):
            bent = dataclasses.replace(bent, nodes=self._more_nodes(bent.nodes))
        with contextlib.suppress(ConvergenceError):
            if agree(plain := self._with_enough_nodes(typical_t), finer):  # It may have stepped over a bend unawares.
                return plain
        return bent

    def _with_enough_nodes(self, typical_t: np.ndarray, fixed: circle.Foci | None = None) -> "Sweep":
        """Add nodes until half of them already give the integral to 5%; all then give it to 0.2% or better."""
        s = probes(typical_t.shape[1])
        count = self.nodes
        for t in typical_t:
            foci = self._focus_and_bends(t) if fixed is None else fixed
            while self._coarse_error(count, foci, s, t[:, 0]) > HALF_RULE_ERROR:
                count = self._more_nodes(count)
        return dataclasses.replace(self, nodes=count)

    def _coarse_error(self, count: int, foci: circle.Foci, s: np.ndarray, t: np.ndarray) -> float:
        factors, log_weights = self._rule_about(count, foci)
        terms = factors.at(t)(s) + log_weights[:, None]
        return float(np.abs(logsumexp(terms[::2]) - logsumexp(terms[1::2])).max() / 2)

    def near(self, samples: np.ndarray, fewest_nodes: int = 0) -> list[LocalScore]:
        """With the fewest nodes that, for each row of samples, agree with twice as many.

        The count doubles until the two differ by less than `_NODE_ERROR`, and raises beyond `_MAX_NODES`.
        """
        s = probes(samples.shape[2])
        count = max(fewest_nodes, _FEWEST_NODES)
        survey = self._at(circle.midpoints(_SURVEYED))
        all_foci = [self._foci(survey, t.T) for t in samples]

        def local(count: int, foci: circle.Foci, centre: np.ndarray) -> LocalScore:
            return self._covering(count, foci).near(centre, self._base(centre), self.kind is Integrand.LR)

        def is_resolved(count: int, foci: circle.Foci, t: np.ndarray) -> bool:
            scores = local(count, foci, t[0]), local(2 * count, foci, t[0])
            coarse, fine = np.array([[score.given(one)(s) for one in t] for score in scores])
            return bool(np.sqrt(np.mean((coarse - fine) ** 2)) <= _NODE_ERROR * min(fine.std(axis=1).mean(), 1))

        for foci, t in zip(all_foci, samples, strict=True):
            while count < _NODES_PER_FOCUS * len(foci.centres) or not is_resolved(count, foci, t):
                count = self._more_nodes(self._more_nodes(count))
        return [local(count, foci, t[0]) for foci, t in zip(all_foci, samples, strict=True)]


def _log_mm1_density(sine: Array, cosine2: Array) -> Array:
    """Of an angle whose tangent is standard normal, over the uniform density."""
    return math.log(math.pi / 2) / 2 - sine**2 / cosine2 / 2 - namespace(cosine2).log(cosine2)


def _widening(depth: Array) -> Array:
    """Of the focus on a feature that lies this far below the integrand's highest value."""
    return namespace(depth).sqrt(1 + depth / _DEEP)


def probes(k: int) -> np.ndarray:
    return _PROBE_SCALE * quadrature.sobol_normals(_PROBES, k, 0)


@functools.cache
def _log_sine_power(power: int, count: int) -> np.ndarray:
    """log |sin u|^power at the midpoints. An odd power has a kink, which its truncated Fourier series integrates."""
    u = circle.midpoints(count)
    n = np.arange(1, count // 2)[:, None]
    size = 2 / np.pi * (1 - 2 * np.sum(np.cos(2 * n * u) / (4 * n * n - 1), axis=0))
    return power // 2 * np.log(np.sin(u) ** 2) + power % 2 * np.log(size)


def _opened(u: Array, width: Array) -> Array:
    """arctan(width tan u). jaxlib 0.10.2 miscompiles arctan itself for 512-bit vectors."""
    xp = namespace(u, width)
    return xp.arctan2(width * xp.sin(u), xp.cos(u))


def prior_frame(setting: Setting) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The units of (y1, y2) in which the MM priors are stated, and Sigma's Kronecker factors in them.

    A design keeps the units it was given in. Data are rescaled, so that no result depends on theirs.
    """
    covariance = setting.covariance
    if covariance.sample_size is None:
        return np.ones(2), *coordinates.kronecker_factors(covariance.sigma)
    return covariance.units, *covariance.unitless_factors


@pytree
class Recipe:
    """All that a `Sweep` needs besides Sigma and the null. A program can follow it, for its own Sigma."""

    kind: Integrand = static()
    scale: Numeric = 1.0  # Of a Gaussian prior.
    is_mirrored: bool = static(default=False)

    def __call__(self, setting: Setting) -> Sweep:
        covariance = setting.covariance
        xp = namespace(covariance.sigma)
        kind = self.kind
        units, omega, phi = (
            prior_frame(setting) if kind.has_gaussian_prior else (covariance.units, *covariance.unitless_factors)
        )
        beta0 = xp.reshape(setting.beta0, ()) * units[1] / units[0]
        directions = coordinates.null_frame(omega, beta0)
        if kind is Integrand.MM1:
            setting.require_omega("MM1")
            # Seen from a distant beta0, MM1's prior shrinks onto the null and the test tends to a limit. Holding
            # the prior's shape from there on reaches that limit before rounding error does.
            limit = DISTANT * xp.sqrt(omega[0, 0] / omega[1, 1])
            held = xp.clip(beta0, -limit, limit)
            carried = xp.linalg.solve(coordinates.null_frame(omega, held), directions)
            directions = xp.array([[held, 1.0], [1.0, 0.0]]) @ carried
        start, turn = coordinates.loading(setting.transform, directions * units) @ matrix_power(self.scale * phi, 0.5)
        return Sweep(start, turn, kind, 32 if kind.has_gaussian_prior else 64, is_mirrored=self.is_mirrored)


LR = Recipe(Integrand.LR)
CIL = Recipe(Integrand.CIL)
