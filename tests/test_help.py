"""`help()` on a public name explains it and each of its arguments."""

import enum
import functools
import inspect
import pydoc
import re
import subprocess
import sys

import pytest

import jaxvol as jv
from jaxvol.docstrings import entries, explained

EXPORTS = {f"jv.{name}": getattr(jv, name) for name in jv.__all__}
EXPORTS |= {
    f"{prefix}.{name}": getattr(home, name)
    for prefix, home in EXPORTS.items()
    if inspect.ismodule(home)
    for name in home.__all__
}
MODELS = [x for x in EXPORTS.values() if inspect.isclass(x) and issubclass(x, jv.Model)]


def is_own(thing):
    return str(getattr(thing, "__module__", "")).startswith("jaxvol.")


def public():
    """Exports and their members. Those of a built-in model are what its public bases define."""
    yield "jv.Select.grid", jv.Select.grid
    for label, thing in EXPORTS.items():
        if inspect.ismodule(thing) or (callable(thing) and is_own(thing)):
            yield label, thing
        if inspect.isclass(thing) and is_own(thing):
            base = next((x for x in (jv.VarianceModel, jv.Model) if issubclass(thing, x)), thing)
            for name in (x for x in dir(base) if not x.startswith("_")):
                member = getattr(thing, name, None)
                is_property = isinstance(member, property | functools.cached_property)
                if is_property or (inspect.isroutine(member) and is_own(member)):
                    yield f"{label}.{name}", member


def unexplained(thing):
    """An argument is explained under Args, or in a sentence that names it as code."""
    doc = thing.__doc__ if inspect.isclass(thing) else inspect.getdoc(thing)
    if not doc or doc.startswith(f"{getattr(thing, '__name__', '')}("):  # Python wrote that one.
        return ["the docstring"]
    if not callable(thing) or isinstance(thing, enum.EnumType):
        return []
    if inspect.isclass(thing) and (issubclass(thing, Exception) or thing is jv.protocol.FirstStage):
        return []
    known = {"self", *entries(doc), *re.findall(r"`(\w+)[`=]", doc)}
    return [name for name in inspect.signature(thing).parameters if name not in known]


def test_every_public_name_explains_its_arguments():
    assert {label: x for label, thing in public() if (x := unexplained(thing))} == {}


@pytest.mark.parametrize("model", sorted(set(MODELS) - {jv.Model}, key=str))
def test_a_model_gives_its_equation_and_lists_its_arguments(model):
    assert re.search(r" = |minimise", model.__doc__.partition("Args:")[0])
    assert set(entries(model.__doc__)) == set(inspect.signature(model).parameters)


def test_texts_are_added_in_order_and_before_the_example():
    def source():
        """Summary.

        Args:
            a, c: Shared.
            b: Replaced.
            d: Unused.
        """

    def function(a, b, *, c, e):
        """Summary.

        Args:
            b: Own,
                on two lines.

        >>> 1
        """

    function.__module__ = "jaxvol.checks"
    assert unexplained(function) == ["a", "c", "e"]
    expected = "Summary.\n\nArgs:\n    a, c: Shared.\n    b: Own,\n        on two lines.\n\n>>> 1"
    assert explained(source)(function).__doc__ == expected
    assert unexplained(function) == ["e"]


@pytest.mark.slow
def test_everything_imports_without_docstrings():
    code = "import jaxvol as jv; [getattr(jv, name) for name in jv.__all__]"
    subprocess.run([sys.executable, "-OO", "-c", code], check=True)


@pytest.mark.parametrize("base", [jv.Model, jv.VarianceModel])
def test_help_lists_the_hooks_and_not_the_plumbing(base):
    text = pydoc.render_doc(base, renderer=pydoc.plaintext)
    listed = set(re.findall(r"(?m)^ \|  (\w+)\(", text))
    assert {"estimate", "begin", "advance", "forecast", "prepare"} <= listed
    plumbing = {name for x in base.__mro__ for name in vars(x).get("_plumbing", "").split()}
    assert {"filter_by", "split"} <= plumbing and not plumbing & listed
    assert all(hasattr(base, name) for name in plumbing)
