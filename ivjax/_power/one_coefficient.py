"""What `coefficient=` makes of a request for power or for an envelope."""

from typing import Any

from .._model import one_coefficient
from .._model.design import Design, cells_of
from .._numerics import checks
from .._procedures.families import subvector


def design_for(design: Design, coefficient: Any) -> Design:
    cells = cells_of(design)
    p = cells.setting.p
    if isinstance(coefficient, str):
        raise TypeError(
            f"coefficient={coefficient!r:.60} is a name, and a design's regressors have none; pass its place among the "
            f"p={p} regressors, counting from 0"
        )
    place = checks.whole_number("coefficient", coefficient, 0, p - 1)
    return design if p == 1 else Design(one_coefficient.focused(cells, place))


def tests_for(design: Design, tests: list[Any]) -> list[Any]:
    """With one regressor there is no nuisance, so any test will do, and GKM and HW are AR."""
    if cells_of(design).setting.p == 1:
        return [subvector.ALONE.get(test.upper(), test) if isinstance(test, str) else test for test in tests]
    for test in tests:
        if not isinstance(test, str) or test.upper() not in subvector.NAMED:
            raise ValueError(
                f"with coefficient=, there is no power curve for {test!r:.60}; "
                f"name one of {', '.join(map(repr, subvector.NAMED))}"
            )
    return [subvector.NAMED[test.upper()] for test in tests]
