"""Power envelopes and optimal tests for instrumental-variables regression with weak instruments."""

from . import special
from ._model.design import Design, nearest_kronecker
from ._numerics.errors import ConvergenceError, ConvergenceWarning
from ._power.api import envelope, least_favorable, power
from ._procedures.conditional import Conditional
from ._procedures.lookup import critical_value, p_value
from ._procedures.pstar import PStar
from ._procedures.wap import WAP
from ._procedures.weights import Weight
from ._report.curves import Curves, load
