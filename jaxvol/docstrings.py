"""Completes the Args of docstrings, so that the source explains a shared argument once.

A module or a class lists what its functions have in common under the heading "Shared arguments".
"""

import functools
import inspect
import re
import sys
from collections.abc import Callable
from typing import Any, TypeVar

Documented = TypeVar("Documented")
_SECTION = r"^{}:\n((?:    .*\n?)+)"
_ENTRY = re.compile(r"^    (\w+(?:, \w+)*): (.*(?:\n        .*)*)", re.MULTILINE)


@functools.cache
def entries(doc: str | None, heading: str = "Args") -> dict[str, str]:
    """The text of each argument under a heading."""
    section = re.search(_SECTION.format(heading), inspect.cleandoc(doc or ""), re.MULTILINE)
    found = _ENTRY.findall(section[1]) if section else []
    return {name: text for names, text in found for name in names.split(", ")}


def _complete(thing: Any, function: Any, like: list[Any], groups: list[Any]) -> None:
    code = getattr(inspect.unwrap(function), "__code__", None)
    if not (thing.__doc__ and code):  # `python -OO` leaves no docstrings.
        return
    texts = [entries(x.__doc__) for x in (thing, *like)]
    texts += [entries(x.__doc__, "Shared arguments") for x in groups]
    by_text: dict[str, list[str]] = {}
    count = code.co_argcount + code.co_kwonlyargcount
    declared = getattr(function, "__signature__", None)
    for name in dict.fromkeys(
        [*(declared.parameters if declared else code.co_varnames[:count]), *texts[0]]
    ):
        if text := next((x[name] for x in texts if name in x), None):
            by_text.setdefault(text, []).append(name)
    if by_text:
        args = "".join(f"    {', '.join(names)}: {text}\n" for text, names in by_text.items())
        # The section replaces the old one, or else goes before the examples or at the end.
        place = _SECTION.format("Args") + r"\n?|^(?=>>>|Shared arguments:)|\Z"
        doc = inspect.cleandoc(thing.__doc__) + "\n\n"
        doc = re.sub(place, lambda _: f"Args:\n{args}\n", doc, count=1, flags=re.MULTILINE)
        thing.__doc__ = doc.rstrip()


def explained(*sources: object) -> Callable[[Documented], Documented]:
    """Add to a function, or to a class and its public methods, the arguments that it leaves out.

    The texts are the Args of `sources`, of base classes and of overridden methods, and then the
    shared arguments of the class, of its module and of `sources`.
    """

    def decorate(thing: Any) -> Any:
        if not getattr(thing, "__module__", "").startswith("jaxvol."):
            return thing
        groups = [thing, sys.modules[thing.__module__], *sources]
        if not isinstance(thing, type):
            _complete(thing, thing, list(sources), groups)
            return thing
        bases = list(thing.__mro__[1:])
        _complete(thing, thing.__init__, bases, groups[1:])  # type: ignore[misc]
        for name in (x for x in vars(thing) if not x.startswith("_")):
            if inspect.isroutine(method := getattr(thing, name)):
                method = getattr(method, "__func__", method)
                _complete(
                    method, method, [getattr(x, name) for x in bases if name in vars(x)], groups
                )
        return thing

    return decorate


def explain_exports(module: str) -> None:
    """`explained`, for all that a module exports and with the arguments that it shares."""
    home = sys.modules[module]
    for name in home.__all__:
        explained(home)(getattr(home, name))
