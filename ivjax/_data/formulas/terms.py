"""Transforms, interactions and categorical terms, evaluated by formulaic."""

import builtins
import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from ..inputs.columns import Column
from ..samples.conditioning import contraction
from ..samples.rows import NamedArrays, Rows
from ..samples.sample import SparseColumns, is_wide
from .shifts import Shift, without_shifts
from .syntax import Term, columns_of, first_line, mentions

# Formulaic parses a term each time that it evaluates it, and Python 3.11's parser can fail in two threads at once.
_evaluating = threading.RLock()

# A model may have this many dummies. Those that are dense may have this many entries.
MAX_DUMMIES = 10_000
MAX_DUMMY_ENTRIES = 500_000_000

_INTERCEPT = FormulaicTerm([Factor("1", eval_method="literal")])


def is_predefined(name: str) -> bool:
    return name in TRANSFORMS or name in vars(builtins)


def _as_formulaic(term: Term) -> FormulaicTerm:
    return FormulaicTerm([Factor(term, eval_method="lookup")]) if isinstance(term, str) else term


def _tidy_labels(labels: pd.Series) -> pd.Series:
    """Labels with no level that only dropped rows had, and with 1990 rather than 1990.0."""
    labels = labels.reset_index(drop=True)
    if labels.dtype.name == "category":
        return labels.cat.remove_unused_categories()
    if labels.dtype.kind == "f" and (labels.abs() < 2**53).all() and (labels == labels.round()).all():
        return labels.astype("int64")
    # Formulaic takes only some of pandas' string types for text.
    return labels.astype(object) if pd.api.types.is_string_dtype(labels) else labels


def _categories(data: Any, *args: Any, levels: Any = None, **options: Any) -> FactorValues:
    """Formulaic's C, which would only warn as it coded a label outside `levels` as the reference."""
    if levels is not None:
        levels = list(levels)
        present = pd.Series(np.asarray(data)).dropna().unique().tolist()
        if outside := [label for label in present if label not in levels]:
            raise ValueError(f"the data have categories outside of the nominated levels, such as {outside[0]!r}")
    return TRANSFORMS["C"](data, *args, levels=levels, **options)


def _interacted(labels: Any, var: Any = None, ref: Any = None) -> dict[Any, np.ndarray]:
    """fixest's i(labels, var, ref): `var`, or 1, within each category but `ref`, which may be a list."""
    if var is not None and np.ndim(var) == 0:
        ref = var
        var = None
    codes, levels = _tidy_labels(pd.Series(labels)).factorize(sort=True)
    omitted = [] if ref is None else list(ref) if np.ndim(ref) else [ref]
    if absent := [level for level in omitted if level not in levels]:
        raise ValueError(f"the reference {absent[0]!r} is not among the categories")
    if codes.min() < 0:
        raise ValueError("a category is missing")
    if len(levels) > MAX_DUMMIES or len(levels) * len(codes) > MAX_DUMMY_ENTRIES:
        raise ValueError(f"{len(levels):,} dummies are too many, so absorb them, as in absorb='firm[year]'")
    values = 1.0 if var is None else np.asarray(var, dtype=float)
    return {level: values * (codes == place) for place, level in enumerate(levels) if level not in omitted}


class _Materializer(PandasMaterializer):
    """A term keeps its name as written, while its shifts are read from the columns that have their keys."""

    REGISTER_NAME = None  # Other users of formulaic must not be given it.
    INTERFACE_EXPLICIT_OVERRIDES = False

    def __init__(self, variables: dict[str, np.ndarray | pd.Series], rows: int) -> None:
        tidy = {
            name: _tidy_labels(values) if isinstance(values, pd.Series) else values
            for name, values in variables.items()
        }
        frame = pd.DataFrame(tidy, index=pd.RangeIndex(rows), copy=True)
        super().__init__(frame, context={"C": _categories, "i": _interacted})

    def _with_keys(self, code: str) -> str:
        rewritten, shifts = without_shifts(code)
        return rewritten if all(shift.key in self.data for shift in shifts) else code

    def _evaluate(self, expr: str, metadata: Any, spec: ModelSpec) -> Any:
        return super()._evaluate(self._with_keys(expr), metadata, spec)

    def value_of(self, code: str) -> Any:
        with _evaluating, np.errstate(all="ignore"):
            return stateful_eval(self._with_keys(code), self.layered_context, {}, {}, None)


def _is_declared_categorical(values: Any) -> bool:
    return isinstance(values, FactorValues) and values.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL


def one_column(shift: Shift, variables: dict[str, np.ndarray | pd.Series]) -> np.ndarray | pd.Series:
    """What a shift holds, as floats or labels."""
    rows = len(next(iter(variables.values())))
    try:
        found = _Materializer(variables, rows).value_of(shift.code)
    except Exception as error:  # The code is the user's.
        raise ValueError(f"formula: {shift.written!r} cannot be evaluated: {first_line(error)}") from None
    values = found.__wrapped__ if isinstance(found, FactorValues) else found
    if _is_declared_categorical(found) or isinstance(values, dict) or np.shape(values) != (rows,):
        raise ValueError(
            f"formula: {shift.written!r} must hold one value for each row; put {shift.kind} inside a transform that "
            f"makes several columns, as in C({shift.kind}(x)) or poly({shift.kind}(x), 2)"
        )
    column = Column(shift.code, pd.Series(values))
    return column.numbers() if column.has_numeric_type else column.values


class TermEvaluator:
    """Turns terms into columns, given the variables they mention on the rows in use."""

    def __init__(self, variables: dict[str, np.ndarray | pd.Series], rows: Rows, intercept: bool) -> None:
        self._materializer = _Materializer(variables, int(np.count_nonzero(rows.used)))
        self._labels = {name for name, values in variables.items() if isinstance(values, pd.Series)}
        self._dummies: dict[str, int] = {}  # By term.
        self._sparse: set[str] = set()  # The terms whose dummies are.
        self._rows = rows
        self._numbers = {name: values for name, values in variables.items() if isinstance(values, np.ndarray)}
        self.contractions: dict[str, float] = {}  # Of each column so far.
        self._constant = [_INTERCEPT] if intercept else []

    def columns(self, terms: Sequence[Term], after: Sequence[Term]) -> NamedArrays:
        """The columns of `terms`, without the dummies that the intercept and the terms `after` span."""
        wanted = [_as_formulaic(term) for term in terms]
        context = [*self._constant, *map(_as_formulaic, after)]
        new = [term for term in wanted if term not in context]
        self._check_size([*context, *new])
        matrix, spec = self._evaluate([*context, *new])
        self._check_categories(new)
        columns = []
        for term in wanted:
            places = spec.term_indices[term] if term in new else []
            columns += [(spec.column_names[place], matrix[:, place]) for place in places]
            if not places:
                # Wholly spanned already: a column of zeros has it dropped and named like any other.
                columns.append((str(term), np.zeros(len(matrix))))
        return [(name, _real(name, values)) for name, values in columns]

    def sparse_columns(self, terms: Sequence[Term], after: Sequence[Term]) -> tuple[list[Term], SparseColumns | None]:
        """The dummies of `terms`, coded as in `columns`, if they are many; and the terms that are left."""
        context = [*self._constant, *map(_as_formulaic, after)]
        new = [term for term in map(_as_formulaic, terms) if term not in context]
        categorical = [term for term in new if self._count(term)]
        if not is_wide(int(np.count_nonzero(self._rows.used)), sum(map(self._count, categorical))):
            return list(terms), None
        self._sparse = set(map(str, categorical))
        self._check_size([*context, *new])
        matrix, spec = self._evaluate([*context, *new], "sparse")
        self._check_categories(new)
        places = [place for term in categorical for place in spec.term_indices[term]]
        names = spec.column_names
        found = SparseColumns(
            tuple(names[place] for place in places), matrix[:, places].tocsr().astype(float), tuple(names)
        )
        return [term for term in terms if _as_formulaic(term) not in categorical], found

    def _levels(self, factor: Factor) -> int:
        """How many categories a factor has, found without forming their dummies; 1 if it holds numbers."""
        if not any(each.name in self._labels or each.name == "C" for each in mentions(FormulaicTerm([factor]))):
            return 1
        context = self._materializer.layered_context
        try:
            is_name = factor.eval_method is Factor.EvalMethod.LOOKUP
            values = context[factor.expr] if is_name else self._materializer.value_of(factor.expr)
            if isinstance(values, dict):  # Already columns, as from i(labels, variable).
                return len(values)
            column = pd.Series(values.__wrapped__ if isinstance(values, FactorValues) else values)
        except Exception:  # Whatever is wrong with the term is reported when it is evaluated in earnest.
            return 1
        return column.nunique() if _is_declared_categorical(values) or column.dtype.kind not in "biuf" else 1

    def _count(self, term: FormulaicTerm) -> int:
        """At most how many dummies a term makes."""
        if str(term) not in self._dummies:
            count = math.prod(map(self._levels, term.factors))
            self._dummies[str(term)] = count if count > 1 else 0
        return self._dummies[str(term)]

    def _check_size(self, terms: list[FormulaicTerm]) -> None:
        for term in terms:
            self._count(term)
        total = sum(self._dummies.values())
        rows = int(np.count_nonzero(self._rows.used))
        dense = total - sum(self._dummies[name] for name in self._sparse)
        if total > MAX_DUMMIES or dense * rows > MAX_DUMMY_ENTRIES:
            largest, count = max(self._dummies.items(), key=lambda item: item[1])
            if largest in self._sparse and total > MAX_DUMMIES:
                raise ValueError(
                    f"formula: {largest!r} would make {count:,} dummies, and the model {total:,}; the limit is "
                    f"{MAX_DUMMIES:,}, so use fewer instruments, such as the judges with the most cases"
                )
            raise ValueError(
                f"formula: {largest!r} would make {count:,} dummies, and the model {total:,} on {rows:,} rows; the "
                f"limit is {MAX_DUMMIES:,} columns and {MAX_DUMMY_ENTRIES:,} entries, so pass fixed effects as "
                "absorb='name', 'first^second' or, for slopes, 'name[variable]', which forms no dummies"
            )

    def _evaluate(self, terms: list[FormulaicTerm], output: str = "numpy") -> tuple[Any, ModelSpec]:
        formula = SimpleFormula(terms, _ordering="none")
        self._materializer.encoded_cache.clear()  # It does not tell sparse columns from dense ones.
        try:
            # log(0) and the like are reported later, with their row.
            with _evaluating, np.errstate(all="ignore"):
                matrix = self._materializer.get_model_matrix(formula, output=output, na_action="ignore")
        except (FormulaicError, ValueError, TypeError, LookupError) as error:
            remedy = f"every term of '{formula}' must give a value for each row"
            remedy = "write this power with **" if "bitwise_xor" in str(error) or "for ^" in str(error) else remedy
            raise ValueError(f"formula: {first_line(error)}; {remedy}") from None
        values = scipy.sparse.csc_array(matrix.__wrapped__) if output == "sparse" else np.asarray(matrix)
        for term, places in matrix.model_spec.term_indices.items():
            share = contraction([self._numbers[name] for name in columns_of(term) if name in self._numbers])
            self.contractions |= {matrix.model_spec.column_names[place]: share for place in places}
        return values, matrix.model_spec

    def _check_categories(self, terms: list[FormulaicTerm]) -> None:
        # Formulaic would code a missing category as the reference level.
        for factor in (factor for term in terms for factor in term.factors):
            evaluated = self._materializer.factor_cache[factor.expr]
            if evaluated.metadata.kind is Factor.Kind.CATEGORICAL:
                labels = pd.Series(evaluated.values.__wrapped__)
                invalid = labels.isna() | labels.isin([np.inf, -np.inf])
                if invalid.any():
                    position = int(np.argmax(invalid))
                    raise ValueError(
                        f"{factor.expr!r} is {labels.iloc[position]} in {self._rows.describe(position)}; "
                        "correct or remove that row, or change the transform that produced it"
                    )


def _real(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "biufO":
        try:
            return values.astype(float, copy=False)
        except (TypeError, ValueError):
            pass
    raise TypeError(f"formula: {name!r} or a term beside it does not give real numbers; wrap categories in C(...)")
