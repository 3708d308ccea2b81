"""Every public name has a whole docstring, and the examples in it run as a user would type them."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import pytest

import ivjax
from ivjax._power.learners.improvement import Improvement
from ivjax._power.learners.learning import LearnedWeight
from ivjax._report.inference_results import Overidentification

SECTIONS = ["Args", "Returns", "Raises", "Warns", "Attributes", "References", "Example"]
UNEXPORTED_RESULTS = [Improvement, LearnedWeight, Overidentification]
CONSTRUCTED = {"Conditional", "PStar", "WAP"}  # Users get the other classes from a function.
RAISE_NOTHING = {"Curves.to_frame", "Weight.symmetrised"}
WITHOUT_SOURCE = {  # Files, figures, tables, least squares and plain simulation.
    *("load", "table", "Weight.load", "Weight.save", "LeastFavorable.plot", "BestTest.rejects", "Problem.power"),
    *("Curves.plot", "Curves.save", "Curves.shortfall", "Curves.to_frame"),
    *("Fit.first_stage", "Fit.reduced_form", "Fit.residuals", "Fit.plot", "Fit.to_dict"),
}


def public_objects():
    found = {name: getattr(ivjax, name) for name in ivjax.__all__ if name != "special"}
    found |= {f"special.{name}": getattr(ivjax.special, name) for name in ivjax.special.__all__}
    found |= {result.__name__: result for result in UNEXPORTED_RESULTS}
    for name, owner in list(found.items()):
        if inspect.isclass(owner) and not issubclass(owner, Exception):
            for member, value in inspect.getmembers(owner):
                if not member.startswith("_") and (callable(value) or inspect.isdatadescriptor(value)):
                    found[f"{name}.{member}"] = value
    return found


PUBLIC = public_objects()
PROPERTIES = [name for name, value in PUBLIC.items() if not callable(value)]
CLASSES = [name for name, value in PUBLIC.items() if inspect.isclass(value)]
FUNCTIONS = [name for name in PUBLIC if name in CONSTRUCTED or name not in PROPERTIES + CLASSES]


def docstring(name):
    """Its own, where `inspect.getdoc` would take a parent's."""
    return inspect.cleandoc(PUBLIC[name].__doc__ or "")


def sections(name):
    parts = re.split(r"^(\w+):\n", docstring(name), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def entries(section):
    """The names that a section describes. Several may share an entry."""
    return [name for names in re.findall(r"^    (\w[\w, ]*): \S", section, re.MULTILINE) for name in names.split(", ")]


def test_the_search_finds_every_kind_of_member():
    assert {"power", "special.log_hyp0f1", "Design.polar", "Fit.test", "WAP"} <= set(FUNCTIONS)
    assert "Fit.n" in PROPERTIES and {"SizeWarning", "Improvement"} <= set(CLASSES)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_gives_its_arguments_result_errors_and_source(name):
    found, signature = sections(name), inspect.signature(PUBLIC[name])
    assert sorted(entries(found.get("Args", ""))) == sorted(signature.parameters.keys() - {"self"})
    assert ("Returns" in found) == (signature.return_annotation is not None)
    assert bool(entries(found.get("Raises", ""))) == (name not in RAISE_NOTHING)
    assert ("References" in found) == (name not in WITHOUT_SOURCE)
    # Sphinx would take what comes before a colon there for the result's type.
    assert ":" not in found.get("Returns", "").partition("\n")[0]


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_describes_its_fields(name):
    owner = PUBLIC[name]
    if dataclasses.is_dataclass(owner):
        fields = {field.name for field in dataclasses.fields(owner)}
    else:
        fields = {*inspect.get_annotations(owner), *re.findall(r"self\.(\w+) = ", inspect.getsource(owner))}
    parents = [parent.__name__ for parent in owner.__mro__[1:] if parent.__name__ in PUBLIC]
    inherited = {field for parent in parents for field in entries(sections(parent).get("Attributes", ""))}
    expected = {field for field in fields if not field.startswith("_")} - inherited
    assert set(entries(sections(name).get("Attributes", ""))) == expected


@pytest.mark.parametrize("name", PROPERTIES)
def test_a_property_is_described(name):
    summary = docstring(name).partition("\n")[0]
    assert summary.endswith(".") and ":" not in summary and not sections(name)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "error::ivjax.ConvergenceWarning")
@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in PROPERTIES])
def test_the_example_runs_by_itself(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert list(sections(name)) == [section for section in SECTIONS if section in sections(name)]
    text = sections(name)["Example"]
    assert text.lstrip().startswith(">>> import ivjax as iv\n") and not re.search(r"\._[a-z]", text)
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert result.attempted > 1 and not result.failed


def test_no_example_is_left_unrun():
    sources = [path.read_text(encoding="utf-8") for path in Path(ivjax.__file__).parent.rglob("*.py")]
    run = [sections(name).get("Example", "") for name in PUBLIC]
    assert sum(text.count(">>> ") for text in sources) == sum(text.count(">>> ") for text in run)
