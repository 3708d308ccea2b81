"""A user's script that calls everything public. It is checked by mypy and never run."""

from pathlib import Path
from typing import Any, assert_type

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

import ivjax as iv

Floats = NDArray[np.float64]

polar = assert_type(iv.Design.polar(5, [4, 16], np.linspace(0, 1, 5)), iv.Design)
native = assert_type(iv.Design.native(2, 10, [0.5], rho=0.5), iv.Design)
assert_type(iv.Design.hac(np.eye(4), [1, 2], 0.5), iv.Design)
assert_type(iv.Design.moreira(5, 10, 0.5), iv.Design)
assert_type(iv.Design.multivariate(3, np.eye(2), [[1, 0]], np.eye(3)), iv.Design)
assert_type(polar.k + len(polar), int)
assert_type((native.draw(10, seed=1), native.sigma, native.mu), tuple[np.ndarray, np.ndarray, np.ndarray])
assert_type(iv.nearest_kronecker(np.eye(4)), tuple[np.ndarray, np.ndarray])

weight = assert_type(iv.Weight.points([4, 16], 0.5), iv.Weight)
assert_type(iv.Weight.from_design(polar), iv.Weight)
assert_type(iv.Weight.from_density(lambda r2, theta: np.exp(-r2), (0, 20)), iv.Weight)
assert_type(iv.Weight.gaussian([-1, 1]), iv.Weight)
assert_type((iv.Weight.mm1(), iv.Weight.mm2()), tuple[iv.Weight, iv.Weight])
assert_type((weight.r2, weight.theta, weight.mass, weight.symmetric), tuple[np.ndarray, np.ndarray, np.ndarray, bool])
assert_type(iv.Weight.mm1().symmetrised().following(native), iv.Weight)
assert_type(iv.Weight.for_length(native, metric="linear", within=1.0), iv.Weight)
weight.save("weight.json")
assert_type(iv.Weight.load("weight.json"), iv.Weight)
robust = assert_type(iv.Weight.hac([-1, 1], [[1.0, 2.0]]), iv.Weight)
assert_type((robust.beta, robust.mu), tuple[np.ndarray, np.ndarray])
tests: list[iv.Test] = [iv.WAP(weight), iv.PStar("P*B"), iv.Conditional(lambda q_s, q_st, q_t: q_s)]
assert_type(tests[0].name, str)
assert_type(iv.Conditional(lambda q_s, q_st, q_t, c: q_s + c * q_st, params=2.0), iv.Conditional)

curves = assert_type(iv.envelope(polar, tolerance=1e-3) + iv.power([*tests, "CLR"], polar), iv.Curves)
assert_type(curves.to_frame(), pd.DataFrame)
assert_type(curves.plot("curves.png"), Figure)
assert_type((curves.shortfall(), curves.plot(shortfall=True)), tuple[pd.DataFrame, Figure])
assert_type(iv.set_length(["CLR", "AR"], native, within=1.0), pd.DataFrame)
assert_type(curves.settings, list[dict[str, Any]])
assert_type(iv.check(only="Rule"), pd.DataFrame)
curves.save(Path("curves.json"))
assert_type(iv.load("curves.json"), iv.Curves)

sample = assert_type(iv.Sample(clusters=[20] * 50), iv.Sample)
assert_type(iv.Sample.from_function(lambda key: (jnp.ones((9, 2)), jnp.ones((9, 2)), None)), iv.Sample)
assert_type((iv.power("CLR-wild", native, sample=sample), sample.limit(native)), tuple[iv.Curves, iv.Design])
assert_type(iv.fit_arrays(**sample.rows(native)), iv.Fit)

rule = assert_type(iv.Rule(lambda d, c: d.t_ratio**2 > c, params=3.84).corrected(1), iv.Rule)
assert_type(rule.params, Any)
assert_type((iv.size([rule, "AR"], 1), iv.risk(["2SLS", "LIML"], native)), tuple[pd.DataFrame, pd.DataFrame])
assert_type(iv.Conditional.from_draw(lambda d, share: d.q_s + share * d.f, params=0.5), iv.Conditional)

problem = assert_type(iv.Problem.normal(1.0, lambda mean: mean, (-5, 0)), iv.Problem)
best = assert_type(problem.best_test([1, 2], tolerance=0.01), iv.BestTest)
assert_type((best.lower, best.upper, best.error, best.converged), tuple[float, float, float, bool])
assert_type((best.atoms, best.rejects(1.5)), tuple[np.ndarray, Any])
assert_type(problem.envelope([1, 2]) + problem.power(best, [1, 2]), iv.Curves)

hardest = assert_type(iv.least_favorable(5, 9.0, 1.0, steps=50), iv.LeastFavorable)
assert_type(iv.least_favorable(5, [4.0, 9.0], 1.0), list[iv.LeastFavorable])
assert_type((hardest.alpha, hardest.lower, hardest.upper), tuple[float, float, float])
assert_type((hardest.violation, hardest.error, hardest.converged), tuple[float, float, bool])
assert_type((hardest.atoms, hardest.masses), tuple[np.ndarray, np.ndarray])
assert_type((hardest.size(1.0), hardest.size([1.0, 2.0])), tuple[float, np.ndarray])
assert_type(hardest.plot(), Figure)

learned = iv.learn_weight(polar)
assert_type((learned.weight, learned.test), tuple[iv.Weight, iv.WAP])
assert_type((learned.regret, learned.lower_bound, learned.error, learned.converged), tuple[float, float, float, bool])
better = iv.improve("LM", polar, slack=0.01)
assert_type((better.test, better.gain, better.between), tuple[iv.WAP, np.ndarray, pd.DataFrame])
assert_type((better.mean_gain, better.upper_bound, better.converged, better.note), tuple[float, float, bool, str])
assert_type(iv.power_function(polar)(jnp.ones(2), jnp.ones(2), jnp.ones(2)), jax.Array)

assert_type(iv.critical_value("CLR", 5, 1.0), np.float64)
assert_type(iv.critical_value("CLR", 5, [1.0, 2.0]), Floats)
assert_type(iv.critical_value("t-2SLS", 5, 1.0, rho=0.5), tuple[np.float64, np.float64])
assert_type(iv.p_value("CLR", 5, 12.0, 9.0, 20.0), np.float64)
assert_type(iv.p_value("CLR", 5, [12.0], 9.0, 20.0), Floats)

assert_type(iv.special.log_bessel_i(0.5, 2.0), jax.Array)
assert_type(iv.special.log_hyp0f1(0.5, 2.0), jax.Array)
assert_type(iv.special.log_hyp0f1_matrix(2.5, 2.0, 1.0), jax.Array)
assert_type(iv.special.log_density_q(5, 9.0, 0.5, 12.0, 9.0, 20.0), jax.Array)
assert_type(iv.special.log_density_q_t(5, 9.0, 0.5, 20.0), jax.Array)

fit = assert_type(iv.fit("y ~ w + [x ~ z]", "data.csv", "cluster", ["firm", "year"]), iv.Fit)
other = assert_type(iv.fit_arrays(np.ones(9), np.ones((9, 2)), np.ones((9, 3))), iv.Fit)
assert_type((fit.n, fit.k, fit.dropped_rows, fit.dropped_columns), tuple[int, int, int, dict[str, str]])
assert_type((fit.estimates["LIML"] + 1, other.estimates["LIML"][0]), tuple[float, float])
assert_type((fit.first_stage_f, fit.effective_f), tuple[float, float | None])
assert_type((fit.effective_f_critical(0.2, "LIML"), fit.conditional_f), tuple[float, dict[str, float]])
assert_type((fit.reduced_form(), fit.residuals(first_row=0)), tuple[pd.DataFrame, pd.Series])
assert_type((fit.coefficients("LIML"), fit.first_stage()), tuple[pd.DataFrame, pd.DataFrame])
assert_type(fit.vcov("OLS"), pd.DataFrame)
assert_type((fit.jackknife_strength, other.rank_statistic, other.rank_critical(0.2)), tuple[float, float, float])
assert_type(iv.fit_estimates([0.1, 0.2], [0.3, 0.5], ([0.05, 0.05], [0.1, 0.1])), iv.Fit)
assert_type(fit.residuals("LIML"), pd.Series)
assert_type(fit.unbiased_estimate(), float)
j = fit.overidentification()
assert_type((j.statistic, j.dof, j.pvalue), tuple[float, int, float])

result = assert_type(other.test("CLR", 0.1, coefficient="x1"), iv.TestResult)
assert_type((result.test, result.beta0), tuple[str, float | tuple[float, ...]])
assert_type((result.statistic, result.pvalue, result.error), tuple[float, float, float])
found: iv.ConfidenceSet = fit.confidence_set(tests[0], 0.9)
assert_type((found.test, found.level, 0.1 in found), tuple[str, float, bool])
assert_type(fit.confidence_set().intervals, list[tuple[float, float]])
assert_type(other.confidence_set("AR")["x1"].intervals, list[tuple[float, float]])
assert_type([(name, each.distortion) for name, each in other.confidence_set("LC").items()], list[tuple[str, float]])
assert_type(other.confidence_set("LC", coefficient="x1").distortion, float)

assert_type(fit.design([0.1, 0.2]), iv.Design)
assert_type(fit.power(["AR", "tF"], 0.1), iv.Curves)
assert_type(fit.power(vary="beta0", scale=[1, 4]), iv.Curves)
assert_type(fit.plot(), Figure)
assert_type(fit.to_dict(), dict[str, Any])
assert_type(fit.summary().splitlines(), list[str])
assert_type(Path("table.tex").write_text(iv.table([fit, other], "latex"), encoding="utf-8"), int)
assert_type(iv.table({"Main": fit}, controls=["w"]).splitlines(), list[str])

failure: type[RuntimeError] = iv.ConvergenceError
doubts: list[type[Warning]] = [iv.ConvergenceWarning, iv.SizeWarning]
