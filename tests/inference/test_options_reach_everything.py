"""An argument takes effect, or a warning says that it does not."""

import numpy as np
import pytest

import ivjax as iv
from ivjax._cli import main

Y, V, *Z = np.random.default_rng(0).standard_normal((5, 40))
FIT = iv.fit_arrays(Y, sum(Z) + V, np.transpose(Z))


def test_small_sample_reaches_tables_and_figures():
    exact = FIT.confidence_set("AR", small_sample=True)
    text = iv.table(FIT, tests=["AR", "LM"], small_sample=True)
    assert str(exact) in text and text.count("(small sample)") == 1 and "LM has no small-sample form" in text
    (line, *_) = FIT.plot(tests="AR", beta0=exact.intervals[0], small_sample=True).axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), 0.05)
    assert "LM has no small-sample form" in FIT.summary(["AR", "LM"], small_sample=True)


def test_tests_of_one_name_stay_apart():
    assert list(FIT.to_dict(["AR", "AR"])["tests"]) == ["AR", "AR (2)"]
    assert iv.table(FIT, tests=["AR", "AR"]).count("AR set") == 2
    assert "AR (2)" in [line.get_label() for line in FIT.plot(tests=["AR", "AR"]).axes[0].lines]


@pytest.mark.parametrize(
    "call",
    [
        lambda: FIT.test("LM", small_sample=True),
        lambda: FIT.confidence_set("CW", small_sample=True),
        lambda: iv.table(FIT, estimator="OLS", tests="AR"),
        lambda: iv.power("AR", iv.Design.polar(2, 4, 1), method="quadrature", draws=100),
        lambda: iv.power("AR", iv.Design.native(2, [1, 4], 1, rho=[0, 0.5])).plot(heat=True, scaled=True),
    ],
)
def test_what_cannot_take_effect_warns(call):
    with pytest.warns(UserWarning, match="is ignored|no small-sample form"):
        call()


@pytest.mark.slow
@pytest.mark.filterwarnings("default:--power does not take")
def test_the_command_passes_its_flags_on(tmp_path, capsys):
    np.savetxt(data := tmp_path / "d.csv", np.c_[Y, sum(Z) + V, *Z], delimiter=",", header="y,x,a,b,c", comments="")
    table, power = tmp_path / "t.md", tmp_path / "p.csv"
    flags = f"--small-sample --table {table} --power {power} --tests AR AR-jackknife".split()
    assert main(["fit", str(data), "y ~ [x ~ a + b + c]", *flags]) == 0
    assert str(FIT.confidence_set("AR", small_sample=True)) in table.read_text()
    assert "does not take the test AR-jackknife or --small-sample" in capsys.readouterr().err
