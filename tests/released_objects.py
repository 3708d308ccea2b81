"""The objects behind reference/pickles.zip, each with a use of it that gives numbers.

`python released_objects.py FILE RELEASE`, run beside a release of ivjax, adds its pickles and numbers to the file.
"""

import json
import pickle
import sys
import warnings
import zipfile

import jax
import jax.numpy as jnp
import numpy as np

import ivjax as iv

POLAR = iv.Design.polar(5, 9, [0.3, 1.2])
Q = 5, 12.0, 9.0, 20.0
TABLE = np.linspace(1, 2, 200)


def blend(q_s, q_st, q_t):
    return q_s + jnp.interp(q_t, 50 * TABLE - 50, TABLE) * q_st**2 / q_t


def weighted(s, t, share):
    return s @ s + share * (s @ t) ** 2 / (t @ t)


def screened(d, cutoff):
    return (d.first_stage[1] > cutoff) & (d.t_ratio > 1) | d.rejects("AR")


def own_process(key):
    columns = jax.random.normal(key, (40, 4))
    return columns[:, :2], columns[:, 2:], None


def of_rule(rule):
    return fitted().confidence_set(rule).intervals[0]


def of_sample(sample):
    return sample.rows(iv.Design.native(2, 9, 1))["y"][:3]


def fitted(k=3, p=1, n=120, **options):
    """Used once, so that the pickle holds what a fit keeps from its calls."""
    noise = np.random.default_rng(k + p).standard_normal((n, k + p + 2))
    z, w, u = noise[:, :k], noise[:, k], noise[:, -1]
    x = noise[:, k + 1 : -1] + z[:, :p] + u[:, None] / 2
    fit = iv.fit_arrays(x.sum(axis=1) + u, x, z, w, **options)
    of_fit(fit)
    return fit


def with_judges():
    rng = np.random.default_rng(0)
    judge, (u, v) = np.arange(1260) % 210, rng.standard_normal((2, 1260))
    x = rng.standard_normal(210)[judge] + u / 2 + v
    fit = iv.fit("y ~ [x ~ C(judge)]", {"y": x + u, "x": x, "judge": judge}, cov="HC1")
    fit.summary()
    return fit


def of_fit(fit):
    tests = [fit.test(name, 0.9).pvalue for name in ("AR", "LM")]
    assert str(fit.summary("AR"))
    return [*np.ravel(fit.estimates["LIML"]), fit.first_stage_f, *tests]


def of_errors(fit):
    return [*of_fit(fit), *fit.coefficients().std_error, *fit.first_stage().std_error, fit.test("AR-wild").pvalue]


def of_judges(fit):
    return [*fit.coefficients("UJIVE").iloc[0], *fit.coefficients().std_error, fit.test("AR-jackknife", 1).pvalue]


def of_curves(curves):
    return curves.to_frame().power.tolist()


def of_design(design):
    return of_curves(iv.power("AR", design))


def of_test(test):
    return [iv.p_value(test, *Q, rho=0.5)]


def on_data(test):
    return [fitted(cov="HC1").test(test, 0.9).statistic]


def used(test, use):
    use(test)
    return test


GROUP = np.arange(120) // 4
OBJECTS = {
    "fit": (fitted, of_fit),
    "robust fit": (lambda: fitted(cov="HC1", weights=1.0 + GROUP % 3), of_fit),
    "clustered fit": (lambda: fitted(cov="cluster", clusters=GROUP, absorb=np.arange(120) % 5), of_fit),
    "clustered fit's errors": (lambda: used(fitted(cov="cluster", clusters=GROUP), of_errors), of_errors),
    "HAC fit": (lambda: fitted(cov="HAC", lags=2), of_fit),
    "fit of two regressors": (lambda: fitted(p=2), of_fit),
    "wide fit": (with_judges, of_judges),
    "published fit": (lambda: used(iv.fit_estimates([0.4, 1], [2, 1], (np.ones(2), np.ones(2))), of_fit), of_fit),
    "test result": (lambda: fitted().test("AR"), lambda result: [result.statistic, result.pvalue]),
    "confidence set": (lambda: fitted().confidence_set("AR"), lambda found: found.intervals[0]),
    "summary": (lambda: fitted().summary("AR"), lambda text: [len(text.splitlines())]),
    "curves": (lambda: iv.power("AR", POLAR), of_curves),
    "polar design": (lambda: POLAR, of_design),
    "HAC design": (lambda: used(iv.Design.moreira(2, 4, [-1, 1], kronecker=False), of_design), of_design),
    "weight": (lambda: iv.Weight.points([4, 16], [1.4, 0.5]), lambda weight: of_test(iv.WAP(weight))),
    "MM2 weight": (iv.Weight.mm2, lambda weight: on_data(iv.WAP(weight))),
    "WAP": (lambda: iv.WAP(iv.Weight.points([4, 16], [1.4, 0.5])), of_test),
    "PStar": (lambda: iv.PStar("P*B"), of_test),
    "own statistic": (lambda: iv.Conditional(blend), of_test),
    "own statistic of vectors": (lambda: used(iv.Conditional(weighted, vectors=True, params=2), on_data), on_data),
    "least favourable": (lambda: iv.least_favorable(5, 9, 0.9), lambda found: [found.upper, found.size(2.0)]),
    "learned weight": (lambda: iv.learn_weight(POLAR), lambda learned: [learned.regret, *of_test(learned.test)]),
    "rule": (lambda: used(iv.Rule(screened, params=2), of_rule), of_rule),
    "sample": (lambda: iv.Sample(clusters=[4] * 10), of_sample),
    "own sample": (lambda: used(iv.Sample.from_function(own_process), of_sample), of_sample),
    "fit's design": (lambda: fitted().design([0.5, 1]), of_design),
    "power function": (lambda: iv.power_function(POLAR), lambda power: power(9.0, 0.5, 1.0)),
}

if __name__ == "__main__":
    from released_objects import OBJECTS  # So that the pickles name this module, and not __main__.

    warnings.simplefilter("ignore")
    with zipfile.ZipFile(sys.argv[1], "a", zipfile.ZIP_DEFLATED) as archive:
        for name, (make, use) in OBJECTS.items():
            try:
                data = pickle.dumps(make())
                numbers = np.asarray(use(pickle.loads(data)), float).tolist()
            except Exception as error:  # The release lacks it, or could not pickle it.
                print(f"Left out {name}: {error!r:.100}")
                continue
            archive.writestr(f"{sys.argv[2]}/{name}.pickle", data)
            archive.writestr(f"{sys.argv[2]}/{name}.json", json.dumps(numbers))
