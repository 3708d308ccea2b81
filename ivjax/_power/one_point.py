"""The best one-point approximation to the least favourable distribution (Andrews, Moreira and Stock 2008, section 6.1).

With all mass on r0 >= t, the Neyman-Pearson test rejects when the log likelihood ratio exceeds
offset + log(f_r0 / f_t)(tau). The offset gives size alpha at r0, and F(r0) is the most by which the size at
any r exceeds alpha. Adam minimises a relaxed F on a table of conditional sizes. F and the bounds are then
computed without the table or the relaxation, and from fresh draws when simulating.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline

from .._model import draws as sampling
from .._model import strength
from .._model.strength import HalfLine
from .._numerics import chi, devices, hypergeometric, roots
from .._numerics.arrays import Array, pytree, static, take
from .._procedures import level_table, weighted_ratios
from .._procedures.convex import ConvexRule, ThresholdRule
from .._procedures.level_table import LevelTable
from .._report.distribution import LeastFavorable
from .mixtures import constant_size, similar_and_ceiling
from .options import Options
from .point_optimal import similar_job
from .simulation import BLOCK, DEFAULT_DRAWS, block_rows

_SEARCH_NODES, _CHECK_NODES = 80, 176
_SEARCH_DRAWS = 2**15
# Simulation numbers its blocks from zero, so these streams are fresh for the bounds and for each other.
_SEARCH_BLOCK, _CHECK_BLOCK = 2**31 - 1, 2**31


def _log_density_ratio(k: int, t: Array, distance: Array, tau: Array) -> Array:
    """log(f_r0 / f_t) at r0 = t + distance, less its value at the typical tau."""

    def at(tau2: Array) -> Array:
        return hypergeometric.log_ratio(k / 2, t * t * tau2 / 4, distance * (2 * t + distance) * tau2 / 4)

    return at(tau * tau) - at(t * t + k)


@pytree
class _Search:
    line: HalfLine
    alpha: Array
    steps: Array
    k: int = static()

    def excess(self, table: LevelTable, t: Array, distance: Array) -> tuple[Array, Array]:
        """size(r) - alpha, and the offset."""
        shape = _log_density_ratio(self.k, t, distance, self.line.tau)

        def rates(offset: Array) -> Array:
            return self.line.averaging @ table.size(offset + shape)

        def shortfall(offset: Array) -> Array:
            return self.alpha - jnp.interp(t + distance, self.line.r[:-1], rates(offset)[:-1])

        centre, scale = (
            jnp.interp(jnp.sqrt(t * t + self.k), self.line.tau, part) for part in (table.similar, table.scale)
        )
        fixed = jax.lax.stop_gradient
        offset = fixed(
            roots.bisect(lambda x: fixed(shortfall(x)), centre - 8 * scale, centre + 8 * scale, 14)[0]
        )
        # A last Newton step both polishes the offset and carries its implicit derivative.
        gap, slope = jax.jvp(shortfall, (offset,), (jnp.ones_like(offset),))
        offset -= gap / jnp.maximum(fixed(slope), 1e-6 * self.alpha / scale)
        return rates(offset) - self.alpha + shortfall(offset), offset

    def __call__(self, row: tuple[LevelTable, Array]) -> tuple[Array, Array, Array]:
        import optax

        table, t = row
        distances = jnp.append(0, jnp.geomspace(1e-7, 3, 27))
        scanned = jax.lax.map(lambda distance: self.excess(table, t, distance)[0].max(), distances)
        start = scanned.argmin()

        def relaxed(log_distance: Array, temperature: Array) -> tuple[Array, Array]:
            excess = self.excess(table, t, jnp.exp(log_distance))[0]
            return temperature * jax.nn.logsumexp(excess / temperature), excess.max()

        adam = optax.scale_by_adam(b1=0.6, b2=0.9, eps=1e-14)

        def descend(step: Array, state: tuple) -> tuple:
            log_distance, moments, best, lowest, _ = state
            cooling = 0.93**step
            temperature = self.alpha * jnp.maximum(2e-4 * cooling, 2e-6)
            gradient, violation = jax.jacfwd(relaxed, has_aux=True)(log_distance, temperature)
            update, moments = adam.update(gradient, moments)
            rate = 0.25 * jnp.maximum(cooling, 1e-4)
            best = jnp.where(violation < lowest, jnp.exp(log_distance), best)
            return (
                log_distance - rate * update,
                moments,
                best,
                jnp.fmin(violation, lowest),
                rate * jnp.abs(gradient),
            )

        log_distance = jnp.log(distances[jnp.maximum(start, 1)])
        state = (log_distance, adam.init(log_distance), distances[start], scanned[start], jnp.ones_like(t))
        *_, best, lowest, last_change = jax.lax.fori_loop(0, self.steps, descend, state)
        return (
            best,
            self.excess(table, t, best)[1],
            ((last_change < 1e-6) & (self.steps >= 30)) | (lowest < 1e-7),
        )


def _null_values(statistic: Any, tau: Array, seed: Array, block: Array, count: int) -> Array:
    z, rest = jax.random.normal(sampling.block_key(seed, block), (2, count))
    return statistic(z * z + chi.from_normal(statistic.k - 1, rest) ** 2, z, tau)


def _relaxed_sizes(shared: tuple, row: tuple) -> tuple[Array, Array, Array]:
    """Conditional sizes from draws, with a sigmoid for the indicator, at thresholds about the critical one."""
    (seed, alpha, probits), (statistic, tau) = shared, row
    values = _null_values(statistic, tau, seed, _SEARCH_BLOCK, _SEARCH_DRAWS)
    critical, inner = (
        roots.upper_quantile(values, 1 / _SEARCH_DRAWS, level) for level in (alpha, (1 + 3 * alpha) / 4)
    )
    scale = (critical - inner) / (
        jax.scipy.special.ndtri((1 + 3 * alpha) / 4) - jax.scipy.special.ndtri(alpha)
    )
    thresholds = critical - scale * (probits - jax.scipy.special.ndtri(alpha))
    indicator = jax.nn.sigmoid((values - thresholds[:, None]) / (0.08 * scale))
    return thresholds, indicator.mean(axis=1), (indicator * (1 - indicator)).mean(axis=1) / (0.08 * scale)


def _count(seed: Array, row: tuple) -> Array:
    statistic, tau, thresholds, block, used = row
    values = _null_values(statistic, tau[:, None], seed, block, BLOCK)
    return jnp.sum((values > thresholds[:, None]) & (jnp.arange(BLOCK) < used), axis=1)


def _simulated_table(rule: ConvexRule, options: Options, tau: np.ndarray) -> LevelTable:
    import scipy.special

    member = np.repeat(np.arange(rule.members), len(tau))
    shared = (
        np.uint32(options.seed),
        options.alpha,
        level_table.probit_rungs(options.alpha, level_table.top_level(rule, options.alpha)),
    )
    found = devices.map_rows(
        _relaxed_sizes,
        shared,
        (take(rule.statistic, member), np.tile(tau, rule.members)),
        batch=8,
    )
    thresholds, sizes, sensitivity = (part.reshape(rule.members, len(tau), -1) for part in found)
    return level_table.assemble(thresholds, scipy.special.ndtri(np.clip(sizes, 1e-12, 1 - 1e-9)), sensitivity)


def _calibrate(
    size: Callable[[np.ndarray, np.ndarray], np.ndarray],
    offset: np.ndarray,
    slope: np.ndarray,
    target: float,
    tolerance: float,
) -> np.ndarray:
    """Secant steps until `size(offset, cells)` lies within the tolerance of the target."""
    offset, slope, cells = offset.copy(), slope.copy(), np.arange(len(offset))
    gap = np.log(size(offset, cells) / target)
    for _ in range(25):
        cells = cells[np.abs(gap[cells]) * target > tolerance]
        if not cells.size:
            break
        step = -gap[cells] / slope[cells]
        offset[cells] += step
        new_gap = np.log(np.maximum(size(offset[cells], cells), 1e-300) / target)
        slope[cells] = np.clip((new_gap - gap[cells]) / step, 4 * slope[cells], slope[cells] / 4)
        gap[cells] = new_gap
    return offset


def _size_function(line: HalfLine, rates: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    spline, last = (
        CubicSpline(np.arcsinh(line.r[:-1]), rates[:-1], bc_type=("clamped", "not-a-knot")),
        line.r[-2],
    )
    return lambda r: np.where(
        r < last,
        spline(np.arcsinh(np.minimum(r, last))),
        rates[-1] + (rates[-2] - rates[-1]) * last / np.maximum(r, last),
    )


def _search(k: int, m: np.ndarray, t: np.ndarray, options: Options, steps: int) -> list[LeastFavorable]:
    alpha, simulating, draws, count = (
        options.alpha,
        options.method == "simulation",
        options.draws or DEFAULT_DRAWS,
        len(m),
    )
    rule, line = (
        ConvexRule(weighted_ratios.point_optimal(k, m, t, True), count, True),
        strength.half_line(k, _SEARCH_NODES),
    )
    if simulating:
        table = _simulated_table(rule, options, line.tau)
    else:
        table = level_table.tabulate(rule, alpha, np.tile(line.tau, (count, 1)), np.arange(count))
    distance, offset, converged = devices.map_rows(
        _Search.__call__, _Search(line, alpha, steps, k), (table, t), batch=1
    )
    slope = -2 / np.array([np.interp(np.sqrt(t[i] ** 2 + k), line.tau, table.scale[i]) for i in range(count)])
    line = line if simulating else strength.half_line(k, _CHECK_NODES)

    def thresholds(offset: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        return offset + _log_density_ratio(k, t[member], distance[member], tau)

    def rates(offset: np.ndarray, cells: np.ndarray) -> np.ndarray:
        critical = thresholds(offset[:, None], line.tau, cells[:, None])
        if not simulating:
            sizes = rule.tail(
                np.tile(line.tau, len(cells)), np.repeat(cells, len(line.tau)), critical.ravel()
            )
            return sizes.reshape(critical.shape) @ line.averaging.T
        blocks, used = block_rows(0, -(-draws // BLOCK), draws, BLOCK)
        index, grid = np.repeat(np.arange(len(cells)), len(blocks)), np.broadcast_to(line.tau, critical.shape)
        rows = (
            take(rule.statistic, cells[index]),
            grid[index],
            critical[index],
            *np.tile([blocks + _CHECK_BLOCK, used], len(cells)),
        )
        counts = devices.map_rows(_count, np.uint32(options.seed), rows, batch=1)
        return counts.reshape(len(cells), len(blocks), -1).sum(axis=1) / draws @ line.averaging.T

    def at_atom(offset: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return np.array(
            [
                _size_function(line, row)(t[c] + distance[c])
                for c, row in zip(cells, rates(offset, cells), strict=True)
            ]
        )

    # Aiming to one side keeps each bound on its own side of the envelope.
    tolerance, cells = (
        max(0.02 * np.sqrt(alpha / draws), 1 / draws) if simulating else 2e-8 * np.sqrt(alpha),
        np.arange(count),
    )
    exact = _calibrate(at_atom, offset, slope, alpha + tolerance, tolerance)
    violation = np.maximum(strength.peak(rates(exact, cells)) - alpha - tolerance, 0)
    start = exact - np.log1p(violation / alpha) / slope
    valid = _calibrate(
        lambda x, some: strength.peak(rates(x, some)), start, slope, alpha - tolerance, tolerance
    )
    valid_rates = rates(valid, cells)

    def power(offset: np.ndarray) -> np.ndarray:
        test = ThresholdRule(
            rule.statistic, count, True, lambda tau, member: thresholds(offset[member], tau, member)
        )
        return options.invariant_job("nonsimilar", test, m, t).result()[:, 0]

    (upper, upper_error), (lower, lower_error) = power(exact), power(valid)
    error = np.maximum(upper_error, lower_error)
    if simulating:  # An error in the size moves power by the critical likelihood ratio.
        error = np.hypot(error, np.exp(exact) * np.sqrt(alpha * (1 - alpha) / draws))
    else:
        lower, upper = np.maximum(lower - lower_error, 0), np.minimum(upper + upper_error, 1)
    converged = converged & (strength.peak(valid_rates) <= alpha + 1e-12)
    return [
        LeastFavorable(
            alpha,
            np.array([t[i] + distance[i]]),
            np.ones(1),
            *(float(column[i]) for column in (violation, lower, upper, error)),
            bool(converged[i]),
            _size_function(line, valid_rates[i]),
        )
        for i in range(count)
    ]


def solve(k: int, m: np.ndarray, t: np.ndarray, options: Options, steps: int) -> list[LeastFavorable]:
    # At t = 0 the atom is 0 and the test is AR. At the null any valid test is best.
    trivial = (t < 1e-7) | (m < 1e-3)
    results: dict[int, LeastFavorable] = {}
    if (cells := np.flatnonzero(trivial)).size:
        power, error, upper, _ = similar_and_ceiling(k, m[cells], t[cells], True, options)
        lower = power - error
        if options.method == "simulation":
            lower, error = similar_job(k, m[cells], t[cells], True, options).result()[:, 0]
            upper = lower
        for cell, *bounds in zip(cells, lower.tolist(), upper.tolist(), error.tolist(), strict=True):
            atom = np.array([t[cell] * (t[cell] >= 1e-7)])
            results[cell] = LeastFavorable(
                options.alpha, atom, np.ones(1), 0.0, *bounds, True, constant_size(options.alpha)
            )
    if (cells := np.flatnonzero(~trivial)).size:
        exact = (
            dataclasses.replace(options, dtype=np.dtype(np.float64))
            if devices.has_float64(options.devices)
            else options
        )
        results |= dict(zip(cells, _search(k, m[cells], t[cells], exact, steps), strict=True))
    return [results[cell] for cell in range(len(m))]
