"""Instruments that are leave-out means of the regressor."""

import numpy as np
import pandas as pd
import pytest

import ivjax as iv

BY_EXAMINER = {"cov": "cluster", "clusters": "examiner"}


def leave_out(x, groups):
    grouped = x.groupby(groups)
    return (grouped.transform("sum") - x) / (grouped.transform("size") - 1)


def cases(examiners=600, sizes=(5, 40), threshold=0.0):
    """The examiners do not differ."""
    rng = np.random.default_rng(0)
    examiner = np.repeat(np.arange(examiners), rng.integers(*sizes, examiners))
    u, v, noise = rng.normal(size=(3, examiner.size))
    x = u + v + 9 if threshold is None else 1.0 * (u + v > threshold)
    frame = pd.DataFrame({"y": u, "x": x, "noise": noise, "examiner": examiner, "cell": examiner // 2})
    frame = frame.assign(z=leave_out(frame.x, frame.examiner), year=rng.integers(2, size=len(frame)))
    return frame.sample(frac=1, random_state=0)


def test_leniency_gets_a_warning_that_points_to_the_dummies():
    with pytest.warns(UserWarning, match=r"'z' is an exact falling function.*'x'.*C\(examiner\)") as caught:
        fit = iv.fit("y ~ 1 | cell | x ~ z", cases(), **BY_EXAMINER)
    (warning,) = caught
    assert warning.filename == __file__ and str(warning.message) in fit.to_dict("AR")["notes"]
    assert fit.effective_f > 50  # Although there is no first stage.


@pytest.mark.parametrize("threshold", [0.0, 3.5, None])
@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(z=(d.z - d.z.mean()) / d.z.std()),
        lambda d: d.assign(z=d.z.round(3)),
        lambda d: d.astype({"z": "float32", "x": "float32"}),
        lambda d: d.assign(z=np.log(d.z + 1)),
        lambda d: d.assign(y=d.y.mask(d.noise > 0.5)),
        lambda d: d.assign(z=leave_out(d.x - d.x.groupby(d.cell).transform("mean"), d.examiner)),
    ],
    ids=["standardised", "rounded", "single precision", "logged", "rows dropped", "residualised"],
)
def test_it_is_found_as_it_is_stored(change, threshold):
    with pytest.warns(UserWarning, match=r"'z' is an exact.*C\(examiner\)"):
        iv.fit("y ~ 1 | cell | x ~ noise + z", change(cases(threshold=threshold)), **BY_EXAMINER)


@pytest.mark.parametrize("threshold", [0.0, None])
@pytest.mark.parametrize("formula", ["y ~ 1 | cell | x ~ I(1 - z)", "y ~ 1 | cell | I(1 - x) ~ z"])
def test_it_is_found_when_it_measures_the_opposite_decision(formula, threshold):
    frame = cases(100, threshold=threshold)
    with pytest.warns(UserWarning, match=r"exact rising function.*C\(examiner\)"):
        iv.fit(formula, frame[frame.noise < 0.5], **BY_EXAMINER)


@pytest.mark.parametrize(
    ("formula", "keywords", "dummies"),
    [
        ("y ~ 1 | year + examiner | x ~ z", {}, r"C\(examiner\),"),
        ("y ~ 1 | examiner + examiner[[noise]] + year | x ~ z", {}, r"C\(examiner\),"),
        ("y ~ C(examiner) + [x ~ z]", {}, r"C\(examiner\),"),
        ("y ~ [x ~ z]", {"cov": "cluster", "clusters": ["cell", "examiner"]}, r"C\(examiner\),"),
        ("y ~ 1 | examiner^year | x ~ yearly", {}, r"C\(examiner\):C\(year\),"),
        ("y ~ 1 | year | x ~ yearly", BY_EXAMINER, r"C\(examiner\):C\(year\),"),
    ],
)
def test_it_is_found_within_any_groups_of_the_fit(formula, keywords, dummies):
    frame = cases(60, (20, 40))
    with pytest.warns(UserWarning, match=dummies):
        iv.fit(formula, frame.assign(yearly=leave_out(frame.x, [frame.examiner, frame.year])), **keywords)


@pytest.mark.parametrize(("examiners", "sizes"), [(8, (3000, 4000)), (300, (2, 3)), (20, (3, 5))])
@pytest.mark.parametrize("threshold", [0.0, None])
def test_it_is_found_in_arrays_with_groups_of_any_size(examiners, sizes, threshold):
    frame = cases(examiners, sizes, threshold)
    with pytest.warns(UserWarning, match="exact falling function"):
        iv.fit_arrays(frame.y, frame.x, frame.z, cov="cluster", clusters=frame.examiner)


@pytest.mark.parametrize("sizes", [(2, 3), (5, 40)])
@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(z=d.noise),
        lambda d: d.assign(z=d.x.groupby(d.examiner).transform("mean")),
        lambda d: d.assign(z=leave_out(d.noise, d.examiner)),
        lambda d: d.assign(z=0.1 * d.noise - d.x),
        lambda d: d.assign(z=d.x + d.examiner % 7),
        lambda d: d.assign(z=d.year, x=0.1 * d.noise - 10 * d.year),
        lambda d: d.assign(z=d.year, x=(1 - d.year) * (d.noise > -1)),
    ],
    ids=["noise", "constant", "of another column", "strong", "rising", "two levels", "one-sided compliance"],
)
def test_other_instruments_get_none(change, sizes):
    iv.fit("y ~ 1 | cell | x ~ z", change(cases(100, sizes, None)), **BY_EXAMINER)
