"""Argument checks. Each error names the argument, its value and the remedy."""

import numbers
import reprlib
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from .._runtime.jax_settings import untraced


def truth(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}={reprlib.repr(value)}; pass True or False")
    return bool(value)


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    untraced(name, value)
    remedy = f"{name} must be a whole number from {low:,} to {high:,}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name}={reprlib.repr(value)}; {remedy}")
    if not (low <= value <= high and value == int(value)):  # type: ignore[operator, call-overload]
        raise ValueError(f"{name}={value}; {remedy}")
    return int(value)  # type: ignore[call-overload]


def _real(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind in "USc":
            raise TypeError
        return array.astype(np.float64)
    except (TypeError, ValueError):
        for leaf in jax.tree.leaves(value):
            untraced(name, leaf)
        raise TypeError(f"{name}={reprlib.repr(value)}; {name} must be a real number or an array of them") from None


def finite(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> np.ndarray:
    """A fresh float64 array whose entries are finite and within the limits."""
    array = _real(name, value)
    bad = ~(np.isfinite(array) & (array >= low) & (array <= high))
    if bad.any():
        limits = f" and at least {low:g}" * (low > -np.inf) + f" and at most {high:g}" * (high < np.inf)
        raise ValueError(f"{name} holds {array[bad].flat[0]:g}; {name} must be finite{limits}")
    return array


def scalar(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> float:
    array = finite(name, value, low, high)
    if array.size != 1:
        raise ValueError(f"{name} has shape {array.shape}; pass a single number")
    return array.item()


def grid(name: str, value: Any, low: float = -np.inf, high: float = np.inf, *, infinite: bool = False) -> np.ndarray:
    """With `infinite`, it may hold any number but NaN."""
    array = np.atleast_1d(_real(name, value) if infinite else finite(name, value, low, high))
    if np.isnan(array).any():
        raise ValueError(f"{name} holds nan; {name} must be finite, or inf or -inf")
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}; pass a number or a non-empty list of numbers")
    return array


def between(name: str, value: Any, low: float, high: float) -> float:
    number = scalar(name, value)
    if not low < number < high:
        raise ValueError(f"{name}={number:g}; {name} must lie strictly between {low:g} and {high:g}")
    return number


def probability(name: str, value: Any) -> float:
    return between(name, value, 0, 1)


def masses(mass: Any, count: int) -> np.ndarray:
    """Non-negative masses scaled to sum to one; equal ones by default."""
    array = np.ones(count) if mass is None else finite("mass", mass, low=0).ravel()
    if array.size != count:
        raise ValueError(f"mass has {array.size} entries but there are {count} points; give one mass per point")
    if not array.any():
        raise ValueError("mass is zero everywhere; at least one point needs a positive mass")
    array = array / array.max()
    return array / array.sum()


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """The option that matches in any letter case."""
    known = {option.lower(): option for option in options}
    if not isinstance(value, str):
        raise TypeError(f"{name}={reprlib.repr(value)}; choose one of {', '.join(known.values())}")
    if value.lower() not in known:
        raise ValueError(f"unknown {name} {value!r}; choose one of {', '.join(known.values())}")
    return known[value.lower()]


def symmetric_matrix(name: str, value: Any, size: int, *, singular: bool = False) -> np.ndarray:
    """A positive definite matrix, or a semidefinite one if `singular`, judged free of its units."""
    matrix = finite(name, value)
    if matrix.shape != (size, size):
        raise ValueError(f"{name} has shape {matrix.shape}; it must be {size} x {size}")
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    unitless = matrix / np.outer(scale, scale)
    if np.abs(unitless - unitless.T).max() > 1e-8:
        raise ValueError(f"{name} is not symmetric; pass a symmetric matrix such as ({name} + {name}.T) / 2")
    smallest = np.linalg.eigvalsh(unitless)[0]
    if smallest < (-1e-10 if singular else 1e-12):
        kind = "singular" if smallest > -1e-10 else "indefinite"
        needed = "semidefinite" if singular else "definite"
        raise ValueError(f"{name} is {kind} (smallest scaled eigenvalue {smallest:.3g}); it must be positive {needed}")
    return (matrix + matrix.T) / 2
