"""The nonsimilar WAP test under any covariance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import error_of, power_of
from scipy import optimize, sparse, stats

import ivjax as iv
from ivjax._regions.least_favorable.lattice import Lattice

# With one instrument and Omega = I, (S, T) has the mean mu (beta, 1): here (0.3, 1) and (-0.3, -1).
LOPSIDED = iv.Design.hac(np.eye(2), [[1], [-1]], 0.3)
OPPOSITE = iv.WAP(iv.Weight.from_design(LOPSIDED), "nonsimilar")


def bounds_of(curves):
    (bounds,) = curves.settings[0]["bounds"]
    return bounds


@pytest.mark.programs("calibration")
def test_the_bounds_hold_a_linear_programmes_answer_and_show_a_gain():
    edges, t = np.concatenate([[-9], np.linspace(-4.5, 4.5, 361), [9]]), np.arange(-6, 6.1, 0.25)
    null, taus = np.diff(stats.norm.cdf(edges)), np.arange(-6, 6.1, 0.1)
    weight = sum(np.outer(stats.norm.pdf(t - mu), np.diff(stats.norm.cdf(edges - 0.3 * mu))) for mu in (1, -1)) / 8
    # The variables are the test on each cell of (T, S), and then its size given T.
    given_t = sparse.hstack([sparse.kron(sparse.eye(len(t)), null[None]), -sparse.eye(len(t))])
    sizes = sparse.hstack([sparse.csr_array((len(taus), weight.size)), stats.norm.pdf(t - taus[:, None]) / 4])
    gains = np.append(weight.ravel(), 0 * t)
    best = -optimize.linprog(-gains, sizes, 0 * taus + 0.05, given_t, 0 * t, bounds=(0, 1)).fun
    curves = iv.power(OPPOSITE, LOPSIDED, tolerance=2e-4)
    bounds = bounds_of(curves)
    assert bounds["similar"] + 5e-4 < bounds["lower"] < best < bounds["upper"] < bounds["lower"] + 5e-4
    assert abs(power_of(curves).mean() - best) < 4.5 * error_of(curves).max() + best - bounds["lower"]
    assert f"from {bounds['lower']:.4f} to {bounds['upper']:.4f}" in str(curves)


@pytest.mark.release
@pytest.mark.parametrize(("method", "dtype"), [("qmc", "float64"), ("qmc", "float32"), ("simulation", "float64")])
def test_it_is_valid_but_not_similar_on_fresh_draws(method, dtype):
    nulls = iv.Design.hac(np.eye(2), np.array([0, 0.37, -0.81, 1.234, -2.6, 5.1, 40])[:, None], 0)
    curves = iv.power(OPPOSITE, nulls, method=method, dtype=dtype, seed=5, draws=2048 if method == "qmc" else 256)
    excess = (power_of(curves) - 0.05) / error_of(curves)
    assert excess.max() < 4 and excess[4] < -4
    assert power_of(curves)[-1] > 0.0499 - 4 * error_of(curves)[-1]  # Far from the weight it is all but similar.


@pytest.mark.parametrize("seed", range(3))
def test_the_largest_size_bounds_the_size_between_the_vertices(seed):
    rng = np.random.default_rng(seed)
    lattice = Lattice(np.zeros((1, 1)), np.full((1, 1, 1), 10.0 ** (2 * seed)), np.ones(1), 1e-5)
    nodes, levels = lattice.points(0)[:, 0], rng.uniform(0, 0.1, lattice.shape)
    noise = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    taus = np.append(nodes[:, None] + np.linspace(-0.5, 0.5, 11), [nodes[0] - 9, nodes[-1] + 9])
    largest = max(np.interp(tau + noise, nodes, levels).mean() for tau in taus)
    assert largest - 1e-5 < lattice.largest_sizes(levels).max() < largest + 0.003


@pytest.mark.release
def test_a_rotation_invariant_weight_gives_the_invariant_envelope():
    angles = np.arange(24) * np.pi / 12
    design = iv.Design.hac(np.kron([[1, 0.5], [0.5, 1]], np.eye(2)), 2 * np.c_[np.cos(angles), np.sin(angles)], 1.1)
    lower, upper = power_of(iv.envelope(iv.Design.native(2, 4, 1.1, rho=0.5), "nonsimilar"))
    bounds = bounds_of(iv.power(iv.WAP(iv.Weight.from_design(design, symmetric=True), "nonsimilar"), design, draws=8))
    assert bounds["lower"] <= lower <= upper <= bounds["upper"] < bounds["lower"] + 0.005


@pytest.mark.release
@pytest.mark.parametrize(("k", "widest", "alpha"), [(2, 0.005, 0.05), (2, 0.005, 0.01), (3, 0.01, 0.05)])
def test_the_bounds_close_and_the_test_is_valid_in_the_papers_design(k, widest, alpha):
    sigma = iv.Design.moreira(k, 2 * k, 0, kronecker=False).sigma
    nulls = iv.Design.hac(sigma, np.random.default_rng(0).normal(0, 2, (8, k)), 0)
    sizes = iv.power(iv.WAP(iv.Weight.mm2(), "nonsimilar"), nulls, alpha=alpha)
    assert 0 < bounds_of(sizes)["upper"] - bounds_of(sizes)["lower"] < widest
    assert np.all(power_of(sizes) < alpha + 4.5 * error_of(sizes))


@pytest.mark.slow
@pytest.mark.parametrize(("k", "widest", "alpha"), [(2, 0.005, 0.05), (2, 0.005, 0.01), (3, 0.01, 0.05)])
def test_its_average_power_lies_within_the_bounds(k, widest, alpha):
    design = iv.Design.moreira(k, 2 * k, np.array([-4, -2, -1, 1, 2, 4]) / np.sqrt(2 * k), kronecker=False)
    curves = iv.power(iv.WAP(iv.Weight.from_design(design), "nonsimilar"), design, alpha=alpha)
    bounds, slack = bounds_of(curves), 4.5 * error_of(curves).mean()
    assert bounds["lower"] - slack < power_of(curves).mean() < bounds["upper"] + slack
    assert bounds["upper"] - bounds["lower"] < widest


@pytest.mark.release
@pytest.mark.parametrize("weight", [iv.Weight.mm2(2), iv.Weight.mm1(2), iv.Weight.gaussian([-1, 2], scale=2)], ids=repr)
def test_a_gaussian_weights_average_power_is_that_of_its_own_draws(weight, x64):
    rng, count = np.random.default_rng(0), 40_000
    mu, angle = np.sqrt(2) * rng.normal(size=count), rng.uniform(0, np.pi, count)
    a = {"MM2": (np.sin(angle), np.cos(angle)), "MM1": (rng.normal(size=count), 1)}.get(weight._prior.label)
    s, t = (mu * part + rng.normal(size=count) for part in a or (rng.choice([-1, 2], count), 1))
    score, grid = weight._prior.vector(LOPSIDED._cells.setting), stats.norm.ppf((np.arange(400) + 0.5) / 400)

    def scores(draw):
        return score.with_fixed_nodes(draw[1:])(jnp.append(draw[0], grid)[:, None])

    values = np.asarray(jax.lax.map(scores, np.column_stack([s, t]), batch_size=100))
    rejected = values[:, 0] > np.quantile(values[:, 1:], 0.95, axis=1, method="hazen")
    similar = bounds_of(iv.power(iv.WAP(weight, "nonsimilar"), LOPSIDED, draws=8))["similar"]
    assert abs(np.mean(rejected) - similar) < 4.5 * np.sqrt(0.25 / count)


@pytest.mark.slow
def test_each_null_and_rho_has_its_bounds_and_they_are_saved(tmp_path):
    design = iv.Design.native(1, 4, 0.5, rho=[0, 0.5], beta0=[0, 1])
    curves = iv.power([iv.WAP(iv.Weight.hac([-1, 2], 1), "nonsimilar"), "AR"], design, draws=8)
    curves.save(tmp_path / "curves.json")
    bounds = iv.load(tmp_path / "curves.json").settings[0]["bounds"]
    assert [(each["rho"], each["beta0"]) for each in bounds] == [(0, 0), (0, 1), (0.5, 0), (0.5, 1)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: iv.power(iv.WAP(iv.Weight.mm2(), "nonsimilar"), iv.Design.moreira(4, 4, 1)), "k <= 3"),
        (lambda: iv.power(OPPOSITE, LOPSIDED, alpha=0.5), "alpha < 0.4"),
        (lambda: iv.power(iv.WAP(iv.Weight.hac(1e-3, [[1], [9000]]), "nonsimilar"), LOPSIDED), "too wide"),
        (lambda: iv.fit_estimates([1.0], [2.0], np.eye(2)).confidence_set(OPPOSITE), "does not run on data"),
        (lambda: iv.power(OPPOSITE, iv.Design.native(1, 4, 0), sample=iv.Sample(50)), "does not run on data"),
    ],
)
@pytest.mark.filterwarnings("ignore:the weight of")
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
