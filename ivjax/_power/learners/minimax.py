"""The learned homoskedastic test, by name."""

import functools
from pathlib import Path

import numpy as np

from ..._model.design import Design
from ..._model.setting import Setting
from ..._procedures.base import Test
from ..._procedures.families import anderson_rubin
from ..._procedures.families.wap import WAP
from ..._procedures.registry import register
from ..._procedures.weighting.weights import Weight
from ..._regions.rules import InvariantRule
from .learning import LearnedWeight, learn_weight

SHIPPED = range(2, 21)
_STRENGTHS = 2 ** np.arange(-1, 7.1, 0.5)  # Of r2 / sqrt(k).
_NEGLIGIBLE = 1e-4  # Masses below this are all but only the optimiser's barrier, and cost time in every later use.


def weight_file(k: int) -> Path:
    return Path(__file__).with_name("minimax_weights") / f"k{k}.json"


def trimmed(weight: Weight, k: int) -> Weight:
    """The points that matter, and a trace of mass at each greater strength, which keeps the test efficient there."""
    kept = weight.mass > _NEGLIGIBLE
    strong = np.sqrt(k) * _STRENGTHS[_STRENGTHS > 7]
    mass = np.append(weight.mass[kept] / weight.mass[kept].sum(), np.full(len(strong), _NEGLIGIBLE / 2))
    return Weight.points(
        np.append(weight.r2[kept], strong), np.append(weight.theta[kept], np.arcsin(2.5 / np.sqrt(strong))), mass
    )


def learn(k: int) -> tuple[Weight, LearnedWeight]:
    """The named test's weight, and the result that it was trimmed from."""
    learned = learn_weight(Design.polar(k, np.sqrt(k) * _STRENGTHS, np.linspace(0, np.pi / 2, 18)))
    return trimmed(learned.weight, k), learned


@functools.cache
def _weight(k: int) -> Weight:
    return Weight.load(weight_file(k)) if k in SHIPPED else learn(k)[0]


class Minimax(Test):
    """The WAP test whose worst shortfall from the similar envelope is least at the 5% level. It is valid at any."""

    name = "minimax"

    def _invariant_rule(self, setting: Setting) -> InvariantRule | None:
        return anderson_rubin.rule(1) if setting.k == 1 else WAP(_weight(setting.k))._invariant_rule(setting)


register("Large density under the learned weight", Minimax())
