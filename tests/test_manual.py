"""The manual: its examples run and print what it shows, its links resolve, and it covers every public name."""

import re
from decimal import Decimal

import examples
import pytest
from common import DOCS, PAGES

import ivjax
from ivjax import _cli

CHECKOUT = DOCS.parent
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+(?:e[-+]\d+)?|e[-+]\d+)")
MARKS = {"README.md": pytest.mark.programs("quadrature")}


def name_of(page):
    return page.relative_to(CHECKOUT).as_posix()


every_page = pytest.mark.parametrize("page", PAGES, ids=name_of)


def read(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", read(page))


def links(page):
    """Each link's file and anchor."""
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / target).resolve() if target else page, anchor) for target, anchor in found]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def agree(printed, shown):
    """The same words, and numbers within one unit of the last digit shown, which another processor may round."""
    if NUMBER.sub("#", printed).split() != NUMBER.sub("#", shown).split():
        return False
    pairs = zip(map(Decimal, NUMBER.findall(printed)), map(Decimal, NUMBER.findall(shown)), strict=True)
    return all(abs(ours - theirs) <= Decimal(10) ** theirs.as_tuple().exponent for ours, theirs in pairs)


def test_outputs_may_differ_only_in_the_last_digit():
    assert agree("n 12 [-0.131,  2e-08]", "n 12 [-0.130, 1e-08]")
    assert not any(agree(printed, "n 12 0.130") for printed in ("n 12 0.132", "n 13 0.130", "k 12 0.130", "n 12"))


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=MARKS.get(name_of(page), pytest.mark.slow)) for page in PAGES], ids=name_of
)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ran = examples.run(page)
    assert len(ran) == len(re.findall(r"```(?!text\n)\w+\n", read(page))) > 0
    for printed, shown, _ in ran:
        assert shown is None or agree(printed, shown), f"it prints\n{printed}\nrun `make examples`"


@every_page
def test_a_page_opens_with_its_purpose_and_an_example(page):
    title, purpose, rest = read(page).split("\n\n", 2)
    assert title.startswith("# ") and not purpose.startswith(("#", "|", "```"))
    assert examples.BLOCK.search(rest.partition("\n## ")[0])
    assert all(re.findall(r"(?m)^ *```(.*)", read(page))[::2]), "a block with no language would not be run"


def test_ci_runs_the_commands_that_the_tests_cannot():
    ci = read(CHECKOUT / ".ci" / "run") + read(CHECKOUT / ".ci" / "check-install")
    blocks = [block[2] for page in PAGES for block in examples.BLOCK.finditer(read(page))]
    commands = {line.partition("#")[0].strip() for block in blocks for line in block.splitlines()}
    set_up = [command for command in commands if command.startswith(examples.SET_UP)]
    assert "make test" in set_up and [one for one in set_up if not re.search(rf"{re.escape(one)}[\n )]", ci)] == []


@every_page
def test_links_resolve(page):
    for target, anchor in links(page):
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{target.name}#{anchor}"


def test_the_index_lists_every_page_and_notebook():
    listed = {target for target, _ in links(DOCS / "index.md")} | {DOCS / "index.md", CHECKOUT / "README.md"}
    assert listed == {*PAGES, *CHECKOUT.glob("notebooks/*.ipynb")}


def test_every_public_name_has_a_reference_entry():
    entries = re.findall(r"(?m)^\| `iv\.([\w.]+)` \|", read(DOCS / "reference" / "interface.md"))
    public = {*ivjax.__all__, *(f"special.{name}" for name in ivjax.special.__all__)} - {"special"}
    assert sorted(entries) == sorted(public)


@pytest.mark.parametrize("command", ["envelope", "fit", "check"])
def test_every_flag_has_a_reference_entry(command, capsys):
    with pytest.raises(SystemExit):
        _cli.main([command, "--help"])
    section = read(DOCS / "reference" / "command.md").partition(f"## ivjax {command}")[2].partition("\n## ")[0]
    flags = re.compile(r"--[a-z][\w-]*")
    assert set(flags.findall(capsys.readouterr().out)) - {"--help"} == set(flags.findall(section))
