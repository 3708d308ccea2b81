"""Where released versions kept what users pickle. A pickle names the module of each object that it holds.

Add to the table whenever a module or a class moves. `tests/reference/pickles.zip` holds each release's pickles.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# From a folder, to a folder: the modules that went there under the same name.
_MODULES = {
    ("_numerics", "_runtime"): "frozen",
    ("_data", "_data.samples"): "absorb collinearity effects projections rows sample",
    ("_data", "_data.forms"): "covariance exogenous jackknife partialled published reduced_form singularity",
    ("_procedures", "_procedures.families"): "anderson_rubin conditional integrated_likelihood kclass likelihood_ratio "
    "linear_combination pstar score subvector wald wap",
    ("_procedures", "_procedures.weighting"): "priors weighted_ratios weights",
    ("_power", "_power.learners"): "differentiable hac_power improvement learning minimax",
    ("_inference", "_inference.estimation"): "leverage regressions",
    ("_regions", "_regions.convex"): "boundary",
    ("_inference", "_model"): "circle",
    ("_inference.sets", "_model"): "circle",
    ("_inference", "_data.forms"): "reduced_form",
}
MOVED = {f"{old}.{name}": f"{new}.{name}" for (old, new), names in _MODULES.items() for name in names.split()}
# Modules with new names, and then single classes.
MOVED |= {
    "_inference.evidence": "_inference.sample_statistics",
    "_report.answers": "_report.inference_results",
    "_report.distribution": "_report.least_favorable",
    "_power.any_rule.draw": "_procedures.draws.users_function",
    "_power.any_rule.draw:Reading": "_procedures.draws.users_function:FunctionOfDraw",
    "_data.sample:Sample": "_data.samples.sample:DataSet",
    "_data.sample:Roles": "_data.samples.rows:Roles",
    "_inference.evidence:Evidence": "_inference.sample_statistics:SampleStatistics",
    "_inference.reduced_form:ReducedForm": "_data.forms.released:OfAnyKind",
    "_data.reduced_form:ReducedForm": "_data.forms.released:OfAnyKind",
    "_data.published:PublishedForm": "_data.forms.released:OfAnyKind",
    "_regions.boundary:Rays": "_regions.convex.angles:Angles",
    "_data.jackknife:Ujive": "_data.forms.ujive:Ujive",
    "_data.reduced_form:Wide": "_moved:_Attributes",
    "_procedures.conditional:_ByIdentity": "_moved:_Attributes",
}
for _kind in ("Polar", "Matrices", "FirstStages", "Gaussian", "Moreira"):
    MOVED[f"_procedures.weights:_{_kind}"] = f"_procedures.weighting.priors:{_kind}"


class _Attributes:
    """Stands for a class that is gone, and whose attributes its owner takes over."""


class _Finder:
    """Imports an old module as a stand-in that looks each name up in its new place. It is asked after all others."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        is_ours = name.startswith("ivjax.") and name.removeprefix("ivjax.") in MOVED
        return ModuleSpec(name, self) if is_ours else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("ivjax.")

        def find(name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            place, name = MOVED.get(f"{old}:{name}", f"{MOVED[old]}:{name}").split(":")
            return getattr(importlib.import_module(f"ivjax.{place}"), name)

        vars(module)["__getattr__"] = find


sys.meta_path.append(_Finder())
