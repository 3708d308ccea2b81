"""The layout, the import's side effects, and the architecture page's examples."""

import ast
import functools
import graphlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracles import assert_rate, assert_within_errors, draw_q, power_of

import ivjax
from ivjax._inference.on_data import catalogue
from ivjax._procedures import registry
from ivjax._procedures.weighting import weight_files

PACKAGE = Path(ivjax.__file__).parent
MODULES = sorted(PACKAGE.rglob("*.py"))
BASE = {"_runtime", "_numerics", "_model"}
BELOW = {
    "_runtime": set(),
    "_numerics": {"_runtime"},
    "_model": {"_runtime", "_numerics"},
    "special": BASE,
    "_data": BASE,
    "_report": BASE,
    "_regions": BASE,
    "_procedures": BASE | {"_regions", "_report"},
    "_engines": BASE | {"_regions", "_report"},
    "_power": BASE | {"_regions", "_report", "_procedures", "_engines"},
    "_inference": BASE | {"_regions", "_report", "_procedures", "_engines", "_power", "_data"},
    "_problems": {"_runtime", "_numerics", "_report", "_engines"},
    "_check": BASE | {"special", "_problems", "_report", "_procedures", "_engines", "_power", "_inference"},
}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


@functools.cache
def imports_of(path):
    """The package's modules that a file imports, inside functions and for annotations too."""
    known, found = {name_of(module) for module in MODULES}, set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), name_of(path).rpartition(".")[0])
            found |= {base, *(f"{base}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found & known


def test_imports_point_one_way():
    assert {path.name for path in PACKAGE.iterdir() if list(path.glob("*.py"))} == BELOW.keys() - {"special"}
    for path in MODULES:
        if (layer := name_of(path).split(".")[1]) in BELOW:
            assert {name.split(".")[1] for name in imports_of(path)} <= BELOW[layer] | {layer}, path


def test_imports_form_no_circle():
    graph = {name_of(path): imports_of(path) for path in MODULES}
    assert "ivjax._report.figures" in graph["ivjax._report.curves"]  # An import inside a function is seen.
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.slow
def test_importing_is_light_and_changes_no_setting():
    code = (
        "import sys, jax, ivjax; ivjax.power('AR', ivjax.Design.polar(2, 1, 1));"
        "assert not jax.config.jax_enable_x64;"
        "assert not {'pandas', 'matplotlib', 'optax', 'formulaic', 'scipy.optimize', 'scipy.stats'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_architecture_page_names_only_files_that_exist():
    text = (PACKAGE.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    named = set(re.findall(r"`([\w/]+\.py)`", text))
    folders = "ivjax", "experiments", "tests"
    files = [path.as_posix() for folder in folders for path in (PACKAGE.parent / folder).rglob("*.py")]
    assert len(named) > 20 and [name for name in named if not any(one.endswith(f"/{name}") for one in files)] == []


def example(name):
    """What the block of the architecture page that defines this class leaves behind."""
    page, names = (PACKAGE.parent / "docs" / "architecture.md").read_text(encoding="utf-8"), {}
    (block,) = (block for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if f"class {name}(" in block)
    exec(block, names)
    return names


def test_the_architecture_pages_test_on_data_runs_and_is_refused_by_its_needs(monkeypatch):
    monkeypatch.setattr(catalogue, "FORMS", [*catalogue.FORMS, example("ExactAr")["ExactAr"]])
    y, v, *z = np.random.default_rng(0).standard_normal((5, 30))
    data = y, sum(z) + v, np.transpose(z)
    fit = ivjax.fit_arrays(*data)
    assert fit.test("AR-F", 0.2).pvalue == pytest.approx(fit.test("AR", 0.2, small_sample=True).pvalue)
    (found,), (expected,) = fit.confidence_set("AR-F").intervals, fit.confidence_set("AR", small_sample=True).intervals
    assert found == pytest.approx(expected) and "AR-F" in fit.summary("AR-F")
    with pytest.raises(ValueError, match="AR-F test needs cov='homoskedastic'; .* use AR, LM, CQLR"):
        ivjax.fit_arrays(*data, cov="HC1").test("AR-F")


@pytest.mark.slow
def test_the_architecture_pages_weight_gives_a_test_and_a_file(monkeypatch, tmp_path):
    names = example("Spoke")
    monkeypatch.setitem(weight_files.KINDS, "spoke", names["Spoke"])
    names["spoke"].save(tmp_path / "spoke.json")
    test, q = ivjax.WAP(ivjax.Weight.load(tmp_path / "spoke.json")), (12.0, 9.0, 20.0)
    on_points = ivjax.WAP(ivjax.Weight.points([4.0, 16.0], 0.6))
    assert test.name == "spoke" and ivjax.p_value(test, 4, *q) == pytest.approx(ivjax.p_value(on_points, 4, *q))


@pytest.mark.slow
def test_the_architecture_pages_test_serves_every_use(monkeypatch):
    monkeypatch.setitem(registry.NAMED, "AR+LM", example("ArPlusLm")["ArPlusLm"]())
    design, (q_s, q_st, q_t) = ivjax.Design.polar(5, 9, 0.6), draw_q(5, 9, 0.6, 100_000, 0)
    rejected = q_s + q_st**2 / q_t > ivjax.critical_value("AR+LM", 5, 1.0)
    assert_rate(rejected, power_of(ivjax.power("AR+LM", design))[0])
    assert_within_errors(ivjax.power("AR+LM", design, method="qmc"), power_of(ivjax.power("AR+LM", design)))
    rng = np.random.default_rng(0)
    z = rng.standard_normal((200, 5))
    fit = ivjax.fit_arrays(rng.standard_normal(200), z.sum(axis=1) + rng.standard_normal(200), z)
    assert fit.test("AR+LM", fit.confidence_set("AR+LM").intervals[0][0]).pvalue == pytest.approx(0.05, abs=1e-6)
