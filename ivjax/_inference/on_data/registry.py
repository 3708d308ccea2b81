"""The forms of tests that run on data without a rule of the power engines.

A name may have several forms here, beside its rule. The first whose needs are met runs, and the rule comes last.
"""

from ..._procedures.registry import NAMED, ON_DATA_ONLY
from .jackknife_ar import JackknifeAndersonRubin
from .procedure import Form
from .subvector import SubvectorAR, SubvectorCLR, SubvectorGKM, SubvectorHW, SubvectorLM
from .t_ratio import AdjustedTProcedure, CoefficientWald, WaldProcedure
from .two_step import TwoStep
from .wild import WildAndersonRubin, WildLikelihoodRatio

FORMS: list[type[Form]] = [
    JackknifeAndersonRubin,
    WildAndersonRubin,
    WildLikelihoodRatio,
    SubvectorAR,
    SubvectorGKM,
    SubvectorHW,
    SubvectorCLR,
    SubvectorLM,
    TwoStep,
    WaldProcedure,
    CoefficientWald,
    AdjustedTProcedure,
]
ON_DATA_ONLY.update(form.name for form in FORMS if form.name not in NAMED)
