"""Reduced forms as released versions pickled them, when one class served every kind of fit."""

import abc
from typing import Any

import numpy as np

from .dense import DenseForm
from .exogenous import Exogenous
from .published import PublishedForm
from .wide import WideForm


class OfAnyKind(abc.ABC):  # noqa: B024  (Only a class with the forms' base can turn into one.)
    """On loading, it turns into a form of the right kind."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        kind: type = DenseForm
        if (wide := state.pop("wide", None)) is not None:
            kind = WideForm
            state |= vars(wide) | {"independent_variance": wide.first_stage_variance}
        elif "exogenous" not in state:  # The first release kept what published estimates give, and no more.
            kind = PublishedForm
            state |= _without_rows(state["r"], state["omega"], state["sigma"], state["root_zz"], state["dof"])
        elif "rotation" in state:
            kind = PublishedForm
            state["n"] = state["n"] or None
        vars(self).update(state)
        object.__setattr__(self, "__class__", kind)


def _without_rows(r: np.ndarray, omega: np.ndarray, sigma: np.ndarray, root_zz: np.ndarray, dof: int) -> dict[str, Any]:
    rotation, triangle = np.linalg.qr(root_zz)
    to_coefficients = np.kron(np.eye(len(omega)), np.linalg.inv(root_zz))
    return {
        "omega_rank": len(omega),
        "controls": (),
        "exogenous": Exogenous(triangle, rotation.T @ r, np.sqrt(dof) * np.linalg.cholesky(omega).T, None),
        "rotation": rotation.T,
        "errors": np.sqrt(np.diag(to_coefficients @ sigma @ to_coefficients)).reshape(len(omega), -1).T,
    }
