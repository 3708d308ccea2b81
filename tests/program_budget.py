"""What `make test` may compile. At about two seconds a program, that is most of its time.

A quick test names its group with `@pytest.mark.programs`, and a group runs in one process, so its tests share their
programs. Other quick tests may use the few that inference on data needs. A test that wants a new shape should take one
that its group has already, or else be marked `slow`.
"""

import collections

import pytest

BUDGET = {"data": 8, "quadrature": 21, "shapes": 20, "vectors": 20, "calibration": 14, "data sets": 11, "problems": 7}


class Ledger:
    def __init__(self, budget):
        self._budget = budget
        self._spent = collections.defaultdict(set)

    def charge(self, group, programs):
        """An error's text, if these take the group over its budget."""
        spent = self._spent[group] | set(programs)
        if len(spent) > self._budget[group]:
            new = sorted(key[0].__qualname__ for key in spent - self._spent[group])
            return f"the group {group!r} may compile {self._budget[group]} programs, and this test adds {new}"
        self._spent[group] = spent


LEDGER = Ledger(BUDGET)


def group_of(item):
    """None for a test that is not quick."""
    if item.get_closest_marker("slow") or item.get_closest_marker("release"):
        return None
    marker = item.get_closest_marker("programs")
    return marker.args[0] if marker else "data"


def pytest_itemcollected(item):
    group = group_of(item)
    item.add_marker(pytest.mark.xdist_group(item.path.stem if group in (None, "data") else group.replace(" ", "_")))


@pytest.fixture(autouse=True)
def within_the_budget(request):
    from ivjax._runtime import programs

    if (group := group_of(request.node)) is None:
        yield
        return
    used, kept = set(), programs.kept
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs, "kept", lambda key, build: (used.add(key), kept(key, build))[1])
        yield
    if message := LEDGER.charge(group, used):
        pytest.fail(f"{message}; see tests/program_budget.py")
