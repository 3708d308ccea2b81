import json
import os

import numpy as np
import pandas as pd
import pytest
from oracles import REFERENCE, power_of

import ivjax as iv

POLAR = iv.Design.polar(5, [2, 8], [0, 0.5, 1.5])
NATIVE = iv.Design.native(5, [5, 20], [-1, 0, 1], rho=0.5, beta0=0.2)


def test_the_frame_is_tidy():
    frame = iv.power(["ar", "Lm", "AR"], NATIVE).to_frame()
    assert list(frame) == ["curve", "k", "r2", "theta", "lam", "beta", "alpha", "method", "power", "error"]
    assert list(frame.curve.unique()) == ["AR", "LM", "AR (2)"] and list(frame.lam[:6]) == [
        5,
        5,
        5,
        20,
        20,
        20,
    ]
    same = [power_of(iv.power("LM", iv.Design.polar(5, row.r2, row.theta)))[0] for row in frame[:6].itertuples()]
    np.testing.assert_allclose(frame.power[6:12], same, atol=1e-9)


def test_views_tell_namesakes_apart():
    curves = iv.power("AR", POLAR) + iv.power("AR", POLAR, alpha=0.1) + iv.power("LM", NATIVE)
    assert "AR (alpha=0.1)" in repr(curves) and "<table" in curves._repr_html_() and len(curves) == 18


def test_the_figure_has_a_panel_per_strength_and_reads_in_grey(tmp_path):
    figure = iv.power(["AR", "LM", "LM1"], POLAR).plot(tmp_path / "power.png")
    assert len(figure.axes) == 2 and figure.axes[0].get_ylabel() == "Power" and "theta" in figure.axes[0].get_xlabel()
    assert len({line.get_marker() for line in figure.axes[0].lines[1:]}) == 3
    assert (tmp_path / "power.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_allclose(
        iv.power("AR", NATIVE).plot(scaled=True).axes[0].lines[1].get_xdata(),
        np.sqrt(5) * np.array([-1.2, -0.2, 0.8]),
    )


@pytest.mark.slow
def test_saving_is_exact_and_records_the_settings(tmp_path):
    curves = iv.power("AR", NATIVE, method="simulation", draws=1000, seed=7) + iv.power("LM", POLAR)
    curves.save(tmp_path / "curves")
    loaded = iv.load(tmp_path / "curves")
    assert loaded.to_frame().equals(curves.to_frame()) and loaded.settings == curves.settings
    assert {"seed": 7, "draws": 1000, "beta0": 0.2}.items() <= loaded.settings[0].items()


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "curves.json"
    path.write_text("old")

    def fail(_):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        iv.power("AR", POLAR).save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_format_version_1_still_opens():
    frame = iv.load(REFERENCE / "curves_v1.json").to_frame()
    np.testing.assert_allclose(frame.power, power_of(iv.power(["AR", "LM"], NATIVE)), atol=1e-8)


def test_unreadable_files_are_named(tmp_path):
    content = json.loads((REFERENCE / "curves_v1.json").read_text())
    cases = {"damaged": "{", "not written": "[1]", "upgrade": json.dumps(content | {"format_version": 99})}
    content["curves"][0]["columns"]["power"].pop()
    for message, text in (*cases.items(), ("damaged", json.dumps(content))):
        (tmp_path / "file").write_text(text)
        with pytest.raises(ValueError, match=message):
            iv.load(tmp_path / "file")
    with pytest.raises(ValueError, match="cannot read"):
        iv.load(tmp_path / "missing")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["$x^$", r"$\nothing$", r"a\$b$", "cost in $", "_first", "$a$\n$b_$", r"$\beta$"])
def test_any_name_can_be_drawn(name):
    figure = iv.power(iv.PStar("P*B", name=name), iv.Design.polar(2, 4, 1)).plot()
    figure.canvas.draw()
    (text,) = figure.legends[0].get_texts()
    assert text.get_text() == name and (text.get_parse_math() or name != r"$\beta$")

    y, x, *z = np.random.default_rng(0).normal(size=(4, 40))
    regressors = pd.DataFrame({name: x + z[0], f"{name}$": z[1] - x**2})
    for columns, grid in ((1, [0, 1]), (2, [[0, 1], [0, 1]])):
        figure = iv.fit_arrays(y, regressors.iloc[:, :columns], np.transpose(z)).plot(tests="AR", beta0=grid)
        figure.canvas.draw()
        assert name in figure.axes[0].get_xlabel() and not figure.axes[0].xaxis.label.get_parse_math()


NULLS = iv.Design.native(5, [5, 20], 0.2, rho=0.5, beta0=[np.inf, -1, 0.2, 1, -np.inf])


def test_a_grid_of_nulls_is_saved_as_strict_json_and_drawn_out_to_infinity(tmp_path):
    curves = iv.power(["AR", "LM"], NULLS)
    curves.save(tmp_path / "curves")
    loaded = iv.load(tmp_path / "curves")
    assert loaded.to_frame().equals(curves.to_frame()) and loaded.settings == curves.settings
    assert "Infinity" not in (tmp_path / "curves").read_text() and "-inf" in str(loaded)
    figure = loaded.plot()
    axis = figure.axes[0]
    assert axis.get_xlabel() == r"$\beta_0$" and {"∞", "−∞"} < {tick.get_text() for tick in axis.get_xticklabels()}
    finite, ends = axis.lines[3:5]
    assert list(finite.get_xdata()) == [-1, 0.2, 1] and ends.get_xdata()[0] < -1 and ends.get_xdata()[1] > 1
    np.testing.assert_array_equal(ends.get_ydata(), power_of(curves)[[4, 0]])
    assert "true β is held fixed" in figure.get_suptitle() and len(loaded.plot(scaled=True).axes) == 2


def test_grids_of_nulls_and_of_truths_share_a_table_but_no_panel():
    curves = iv.power("AR", NULLS) + iv.power("AR", NATIVE)
    assert list(curves.to_frame().beta0[-6:]) == [0.2] * 6
    assert [axis.get_xlabel() for axis in curves.plot().axes] == [r"$\beta_0$"] * 2 + [r"$\beta$"] * 2


def test_one_null_and_many_strengths_are_drawn_against_strength():
    (axis,) = iv.power("AR", iv.Design.native(5, [5, 10, 20], 0, beta0=np.inf)).plot().axes
    assert list(axis.lines[1].get_xdata()) == [5, 10, 20] and "inf" in axis.get_title()


def test_shortfalls_match_cells_across_designs():
    other = iv.Design.native(3, 4, [2, -2])
    envelopes = iv.envelope(other, "SU") + iv.envelope(NULLS, "SU")
    curves = iv.power(["LM", "AR"], NULLS) + envelopes + iv.power("AR", other)
    gaps = np.roll(power_of(envelopes), -2) - power_of(iv.power("AR", NULLS) + iv.power("AR", other))
    found = curves.shortfall()
    assert list(found.index) == ["LM", "AR"] and list(found) == ["worst", "mean", "where", "error"]
    assert (found.worst["AR"], found["mean"]["AR"]) == pytest.approx((gaps.max(), gaps.mean()))
    cell = iv.power("AR", NULLS).to_frame().iloc[gaps.argmax()]
    assert found["where"]["AR"] == f"k=5, lam={cell.lam:g}, beta=0.2, beta0={cell.beta0:g}"


def test_shortfalls_against_a_test_and_their_figure():
    curves = iv.power(["AR", "LM"], POLAR)
    ar, lm = power_of(curves).reshape(2, -1)
    assert curves.shortfall("lm").worst.to_dict() == {"AR": (lm - ar).max()}
    axis = (curves + iv.envelope(POLAR, "SU")).plot(shortfall=True).axes[0]
    np.testing.assert_allclose(axis.lines[1].get_ydata(), (power_of(iv.envelope(POLAR, "SU")) - ar)[:3])
    assert axis.get_ylabel() == "Shortfall from the envelope" and len(axis.lines) == 3
    axis = curves.plot(shortfall="AR").axes[0]
    assert axis.get_ylabel() == "Shortfall from AR"
    assert axis.lines[1].get_color() == curves.plot().axes[0].lines[2].get_color()


def test_a_shortfall_needs_one_reference_on_the_same_cells():
    ar, su = iv.power("AR", POLAR), iv.envelope(POLAR, "SU")
    cases = {
        "no envelopes": ar,
        "2 envelopes": ar + su + iv.envelope(iv.Design.moreira(2, 4, 1), "one-sided"),
        "only SU": su,
        "6 cells that SU lacks": su + iv.power("AR", POLAR, alpha=0.1),
    }
    for message, curves in cases.items():
        with pytest.raises(ValueError, match=message):
            curves.shortfall()
    with pytest.raises(ValueError, match="unknown against 'CLR'"):
        (ar + su).shortfall("CLR")


def test_saved_pdfs_embed_no_type_3_fonts(tmp_path):
    curves = iv.power("AR", iv.Design.native(2, [1, 4], 0.5, rho=[0, 0.5]))
    curves.plot(tmp_path / "heat.pdf")
    iv.power("AR", iv.Design.polar(2, 4, [0, 1])).plot().savefig(tmp_path / "lines.pdf")
    for name in ("heat", "lines"):
        content = (tmp_path / f"{name}.pdf").read_bytes()
        assert b"/Type3" not in content and b"/FontFile2" in content
