"""Controls and instruments that are made from an endogenous regressor, and the formula that was probably meant."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache

from ..inputs.labels import Grouping
from .syntax import Dated, ParsedFormula, Term, dated_columns_of, factors_of, parse_formula, quoted, written


def _sources(parsed: ParsedFormula) -> dict[Term, set[Dated]]:
    """For each endogenous regressor, the columns that make it so.

    In b:x that is x alone if b is a control or a fixed effect, and otherwise the two together. A column in another
    period is another column, so lag(x) can be an instrument for x.
    """
    exogenous = {(name, 0) for effect in parsed.effects for name in effect.groups}
    for term in (*parsed.controls, *parsed.instruments):
        if len(columns := dated_columns_of(term)) == 1:
            exogenous |= columns
    sources = {term: dated_columns_of(term) - exogenous or dated_columns_of(term) for term in parsed.endogenous}
    return {term: columns for term, columns in sources.items() if columns}


def _tainted(parsed: ParsedFormula, terms: tuple[Term, ...]) -> dict[Term, Term]:
    """Those of `terms` that are made from an endogenous regressor, each with that regressor."""
    sources = _sources(parsed)
    found = {}
    for term in terms:
        if regressors := [regressor for regressor, columns in sources.items() if columns <= dated_columns_of(term)]:
            found[term] = regressors[0]
    return found


def _pattern(names: Iterable[str]) -> str:
    """Matches these columns wherever a formula names them: x, `x`, Q("x") or x.abs(), but not x.1 or log.x."""
    forms = (r"""Q\(['"]{0}['"]\)""", "`{0}`", r"(?<![\w.`]){0}(?![\w`]|\.(?!\w+\())")
    return "|".join(form.format(re.escape(name)) for name in names for form in forms[: 2 + (quoted(name) == name)])


def _substituted(factors: list[str], regressor: Term, columns: set[Dated], instrument: Term) -> list[str]:
    """A product with the instrument in the regressor's place: b:z for b:x, and I(z**2) for I(x**2)."""
    source = _pattern(name for name, _ in columns)
    result = []
    for factor in factors:
        if not re.search(source, factor):
            result.append(factor)
        elif factor in factors_of(regressor) or not isinstance(instrument, str) or re.fullmatch(source, factor):
            result += factors_of(instrument)
        else:
            result.append(re.sub(source, lambda _: written(instrument), factor))
    return list(dict.fromkeys(result))


def _instruments_for(term: Term, sources: dict[Term, set[Dated]], instruments: list[Term]) -> list[list[str]]:
    """The products that result from putting an instrument in the place of each regressor that the term holds."""
    products = [factors_of(term)]
    for regressor, columns in sources.items():
        holding = [each for each in products if re.search(_pattern(name for name, _ in columns), ":".join(each))]
        if holding and columns <= dated_columns_of(term):
            products = [_substituted(each, regressor, columns, z) for each in products for z in instruments]
    return products


def corrected(parsed: ParsedFormula) -> str | None:
    """The formula with such controls instrumented and such instruments gone; None if that leaves no instrument."""
    controls = _tainted(parsed, parsed.controls)
    sources = _sources(parsed)
    invalid = _tainted(parsed, parsed.instruments)
    valid = [term for term in parsed.instruments if term not in invalid]
    if not valid:
        return None
    moved = [term for term in controls if term not in parsed.endogenous]
    products: dict[frozenset[str], str] = {}  # a:b and b:a are one.
    for each in (*map(factors_of, valid), *(one for term in moved for one in _instruments_for(term, sources, valid))):
        products.setdefault(frozenset(each), ":".join(each))
    endogenous = " + ".join(map(written, (*parsed.endogenous, *moved)))
    instruments = " + ".join(products.values())
    right = ["0"] * (not parsed.intercept) + [written(term) for term in parsed.controls if term not in controls]
    effects = f" | {' + '.join(map(str, parsed.effects))}" * bool(parsed.effects)
    return f"{written(parsed.outcome)} ~ {' + '.join([*right, f'[{endogenous} ~ {instruments}]'])}{effects}"


def in_one_spelling(formula: str, columns: Mapping[str, str]) -> ParsedFormula:
    """The formula with one name for each column. `columns` maps its names, such as x and X, to the data's."""
    first: dict[str, str] = {}
    for name, column in columns.items():
        if first.setdefault(column, name) != name:
            formula = re.sub(_pattern([name]), quoted(first[column]).replace("\\", r"\\"), formula)
    return parse_formula(formula)


def doubts_about_slopes(parsed: ParsedFormula, effects: Iterable[Grouping]) -> tuple[str, ...]:
    """A warning for each fixed effect whose slopes are on a column that makes a regressor endogenous."""
    return tuple(
        f"The fixed effect {effect.name!r} has slopes on a column from which the endogenous regressor "
        f"{str(regressor)!r} is made, yet they are taken as exogenous. Unless that is so, the estimates and tests are "
        "invalid. Remove those slopes."
        for effect in effects
        for regressor, columns in _sources(parsed).items()
        if columns <= {(slope.name, 0) for slope in effect.slopes}
    )


def check_roles(formula: str, parsed: ParsedFormula) -> None:
    """Refuse a term that stands in two roles which exclude each other."""
    others = {"controls": parsed.controls, "instruments": parsed.instruments}
    for role, terms in {**others, "endogenous regressors": parsed.endogenous}.items():
        if parsed.outcome in terms:
            raise ValueError(
                f"formula {formula!r}: the outcome {str(parsed.outcome)!r} is among the {role}; remove it there"
            )
    for role, terms in others.items():
        for regressor in (term for term in parsed.endogenous if term in terms):
            remedy = "remove it there"
            if any(dated_columns_of(regressor) < dated_columns_of(term) for term in parsed.endogenous):
                remedy += " or, if it is exogenous, list it among the controls alone (a*b means a + b + a:b)"
            elif set(_tainted(parsed, terms)) - set(parsed.endogenous) and (better := corrected(parsed)):
                remedy = f"the terms made from it are endogenous too, so write {better!r}"
            raise ValueError(
                f"formula {formula!r}: the endogenous regressor {str(regressor)!r} is among the {role}; {remedy}"
            )


@lru_cache(maxsize=128)
def doubts(parsed: ParsedFormula) -> tuple[str, ...]:
    """A warning, if a term is taken as exogenous although it is made from an endogenous regressor."""
    roles = {"control": parsed.controls, "instrument": parsed.instruments}
    found = [
        f"the {role} {str(term)!r} is made from the endogenous regressor {str(regressor)!r}"
        for role, terms in roles.items()
        for term, regressor in _tainted(parsed, terms).items()
    ]
    if not found:
        return ()
    better = corrected(parsed)
    remedy = f"You probably mean {better!r}." if better else "Use instruments that do not depend on it."
    return (
        f"T{' and '.join(found)[1:]}, yet {'they are' if found[1:] else 'it is'} taken as exogenous. Unless that is "
        f"so, the estimates and tests are invalid. {remedy}",
    )
