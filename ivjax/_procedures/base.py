"""A hypothesis test as a user names it. Placed in a `Setting`, it gives a rule."""

import enum
from collections.abc import Callable

import numpy as np

from .._model.setting import Setting
from .._regions.rules import InvariantRule, VectorRule
from .._runtime.frozen import FrozenFunction
from .needs import Default, Needs, Situation
from .weighting.gaussian_scores import Recipe


class Limit(enum.Enum):
    """What becomes of a test as beta0 goes to inf and to -inf."""

    REGULAR = enum.auto()  # It tends to one test, which its rule gives at a distant enough beta0.
    EXTRAPOLATED = enum.auto()  # It does too, but its solver loses accuracy on the way.
    REJECTS = enum.auto()  # It rejects every distant enough value, so its set is always bounded.
    NONE = enum.auto()  # It tends to two different tests, or to none.


class Test:
    """A hypothesis test, not yet tied to a design or to data.

    This is the base class of `WAP`, `Conditional`, `Rule` and `PStar`. Use it in type annotations, and build those.
    Wherever ivjax asks for a test, it takes such an object or a name such as "CLR", in any letter case.

    Attributes:
        name: What the test is called in tables, figures and results.

    Example:
        >>> import ivjax as iv
        >>> test = iv.PStar(name="mine")
        >>> isinstance(test, iv.Test), test.name
        (True, 'mine')
    """

    __test__ = False  # Not for pytest to collect.
    name: str
    _needs = Needs()  # Where it runs. By default it is a statistic of Q, for one regressor and any k.
    _any_covariance = False  # Its invariant rule is right whatever Sigma and p are.
    _needs_omega = False  # Its invariant rule changes with omega or beta0.
    _has_event = False  # Its rate is conditional on an event.
    # "AR", "LM" or "CLR", if that is the test where Q is sufficient. Its set then has a formula, and is AR's at k = 1.
    _closed_form: str | None = None
    # Where Q is sufficient, its rule changes with the null's angle on the `Circle`, and with nothing else of omega and
    # beta0. Cells with one angle then share a member, even across designs with other errors.
    _knows_only_the_nulls_angle = False

    def _default(self, situation: Situation) -> Default:
        """Whether a summary shows it unasked, where its needs are met."""
        return Default.NEVER

    def _invariant_rule(self, setting: Setting) -> InvariantRule | None:
        return None

    def _vector_rule(self, setting: Setting) -> VectorRule | None:
        return None

    def _recipe(self, setting: Setting) -> Recipe | None:
        """How a program builds its vector rule's score for any Sigma from as many rows, if one can."""
        return None

    def _simulates_vectors(self, setting: Setting) -> bool:
        """Whether plain simulation takes the vector rule even beside an invariant one, as a seed's meaning needs."""
        return False

    def _limit(self, setting: Setting) -> Limit:
        return Limit.REGULAR

    def _breaks(self) -> np.ndarray:
        """The angles of the nulls at which such a test changes abruptly."""
        return np.zeros(0)

    def _set_doubt(self, k: int) -> str | None:
        """What to warn of when a confidence set is asked of it."""
        return None

    def _identity(self, setting: Setting) -> object:
        """Whatever tells this test from another, for checkpoints."""
        return self.name

    def _users_code(self, setting: Setting) -> FrozenFunction | None:
        """A function of the user's that decides it, which `_identity` can know only by a few of its values."""
        return None

    def __repr__(self) -> str:
        return f"<{self.name} test>"


def require_built(test: Test) -> Test:
    if type(test)._invariant_rule is Test._invariant_rule and type(test)._vector_rule is Test._vector_rule:
        raise TypeError(
            f"{type(test).__name__} derives from ivjax.Test, which has no method for you to fill in; use ivjax.Rule "
            "for a rule as it stands, or ivjax.Conditional for a statistic whose critical values ivjax should find"
        )
    return test


def rule_for(test: Test, setting: Setting, *, prefer_vectors: bool = False) -> InvariantRule | VectorRule:
    """The rule by which a test runs in a setting, or the reason why there is none."""
    needs = test._needs
    if not needs.allows_k(setting.k):
        raise ValueError(f"the {test.name} test needs {needs.instruments}, not k={setting.k}; use 'CLR' or 'AR'")
    if not needs.errors_with(setting.p):
        raise refusal(f"the {test.name} test", setting)
    builders: list[Callable[[Setting], InvariantRule | VectorRule | None]] = [test._vector_rule]
    if test._any_covariance or (setting.invariant and setting.p == 1):
        builders.insert(int(prefer_vectors), test._invariant_rule)
    for build in builders:
        if (rule := build(setting)) is not None:
            return rule
    raise refusal(f"the {test.name} test", setting)


def refusal(subject: str, setting: Setting) -> ValueError:
    if setting.p > 1:
        return ValueError(f"{subject} exists only for one endogenous regressor (p = 1), not p={setting.p}")
    return ValueError(
        f"{subject} rests on invariance to rotations of the instruments, which needs sigma to be a Kronecker "
        f"product, and this one is off by {setting.covariance.kronecker_gap:.2g}; use the tests AR, LM, CLR, CQLR "
        "or MM2-SU, and the envelopes 'SU' or 'one-sided'"
    )


def checked_name(name: object, default: str) -> str:
    if name is not None and not (isinstance(name, str) and name):
        raise TypeError(f"name={name!r}; pass a non-empty string")
    return name or default
