"""Suggestions for misspelt names."""

import difflib
from collections.abc import Iterable

_MIN_TYPO_LENGTH = 4


def format_suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: " (did you mean …?)", or nothing."""
    by_lower_case = {other.lower(): other for other in known if other != name}
    close = difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.5)
    return f" (did you mean {by_lower_case[close[0]]}?)" if close else ""


def is_typo(name: str, known: str) -> bool:
    """Whether `name` is `known` in another case, or with letters swapped, doubled or dropped inside it.

    This is narrow on purpose: weight and height, f1 and f2, or R and r are all meant as they stand.
    """
    if len(known) < _MIN_TYPO_LENGTH or name == known:
        return False
    typos = set()
    for index, letter in enumerate(known):
        before, after = known[:index], known[index + 1 :]
        if letter.isalpha() and before[-1:].isalpha():
            typos.add(before + letter + letter + after)
            typos.add(before[:-1] + letter + before[-1] + after)
            if after[:1].isalpha():
                typos.add(before + after)
    return name in typos or name.lower() == known.lower()
