"""Distinguishing a None that means "no answer here" from a missing `return` statement."""

import ast
import functools
import inspect
import textwrap
from collections.abc import Callable
from types import CodeType
from typing import Any

MISSING_RETURN_HINT = "is a return statement missing?"


def check_has_return_value(function: Callable[..., Any]) -> None:
    """Call this after `function` returned None. It raises if the source has no `return VALUE` either.

    That makes the None an error, which stops a study sooner than "no answer here". A function without
    source gets the same hint from the circuit breaker, once all of its first calls have returned None.

    Raises:
        TypeError: every call of `function` will return None.
    """
    while isinstance(function, functools.partial):
        function = function.func
    if (code := getattr(function, "__code__", None)) and _lacks_return_value(code):
        raise TypeError(f"{code.co_name} returned None, and always will: {MISSING_RETURN_HINT}")


@functools.lru_cache
def _lacks_return_value(code: CodeType) -> bool:
    if code.co_name == "<lambda>":
        return False
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(code)))
    except OSError, SyntaxError:
        return False
    return not any(isinstance(node, ast.Return) and node.value for node in ast.walk(tree))
