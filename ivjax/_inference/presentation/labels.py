"""The names under which a table shows a user's variables."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from .transform_labels import relabelled

_BETWEEN_FACTORS = re.compile(r"[:^](?![^\[(]*[\])])")  # Outside brackets.
_CATEGORY = re.compile(r"(?:C\(([^,()]+)[^\[]*\)|([^\[]+))\[(?:T\.)?(.+)\]")
_DUMMY = re.compile(r"(?:(?:C|i(?=\([^,]+, ref=))\(([^,()]+)(?:,.*)?\)|([^\[(]+))\[.+\]")
_QUOTED = re.compile(r"""(?<!\w)(?:'([^']*)'|"([^"]*)")(?!\w)""")
_IN_WORDS = {
    r"AR with small_sample=True": "the small-sample AR test",
    r"\bcov='([\w-]+)'": r"the \1 covariance",
}


def grouping_of(term: str) -> list[str]:
    """The variables of whose categories, or their cells, the term is a dummy. It is empty for any other term."""
    matches = [_DUMMY.fullmatch(factor) for factor in _BETWEEN_FACTORS.split(term)]
    return [(match[1] or match[2]).strip("`") for match in matches if match] if all(matches) else []


class Labels:
    def __init__(self, given: Any) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"labels={given!r:.60}; pass a dict from names to labels, such as {{'educ': 'Schooling'}}")
        self._given = {str(name): label for name, label in (given or {}).items()}
        for name, label in self._given.items():
            if not isinstance(label, str):
                raise TypeError(f"labels[{name!r}] is {label!r:.60}; pass text")
            if not label.strip():
                raise ValueError(f"labels[{name!r}] is blank; to hide a control, name the others in controls=")

    def __contains__(self, name: str) -> bool:
        return name in self._given

    def _of_variable(self, name: str) -> str | None:
        return self._given.get(name) or relabelled(name, self._given)

    def _of_factor(self, name: str) -> str:
        if name not in self._given and (match := _CATEGORY.fullmatch(name)):
            for variable in (name[: match.start(3)].rpartition("[")[0], match[1]):
                if variable and (label := self._of_variable(variable)):
                    return f"{label}: {match[3]}"
        return self._of_variable(name) or name

    def __call__(self, name: str) -> str:
        """A product, a category or a transform without a label of its own takes those of its variables."""
        if name in self._given:
            return self._given[name]
        factors = _BETWEEN_FACTORS.split(name)
        labelled = list(map(self._of_factor, factors))
        return name if labelled == factors else " \N{MULTIPLICATION SIGN} ".join(labelled)

    def require_distinct(self, names: Iterable[str]) -> None:
        """Within one fit. Terms of different fits that share a label share a row."""
        seen: dict[str, str] = {}
        for name in names:
            if (other := seen.setdefault(self(name), name)) != name:
                raise ValueError(f"labels gives {other!r} and {name!r} of one fit the same label; make them differ")

    def in_prose(self, message: str) -> str:
        """A message for a programmer, as a paper would word it."""
        for pattern, words in _IN_WORDS.items():
            message = re.sub(pattern, words, message)
        return _QUOTED.sub(lambda match: self(match[1] or match[2] or ""), message)
