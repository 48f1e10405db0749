"""The public names and signatures of whichever jaxvol is imported.

`python -m tests.released.surface` prints them; a release's are kept beside this file.
"""

import enum
import importlib
import inspect
import json
import types

import typer

import jaxvol as jv
from jaxvol.cli import app

PACKAGES = ["data", "evaluation", "networks", "plots", "clusterwise", "lasso", "nar"]
PACKAGES += ["network_garch", "protocol"]
MODULES = [f"models.{x}" for x in ("clusterwise", "covariance", "lasso", "logarch", "nar")]
MODULES += ["report", "report.plots"]


def signature(function):
    """Each parameter's name, kind and default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    plain = (type(None), bool, int, float, str, tuple)
    default = lambda x: repr(x) if isinstance(x, plain) else "other"  # noqa: E731
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else default(p.default)}"
        for p in parameters
    ]


def is_ours(value):
    """The signature of an enumeration or a type alias is Python's, which may change."""
    return callable(value) and not isinstance(value, enum.EnumType | types.GenericAlias)


def surface():
    homes = {"jv": jv} | {f"jv.{name}": getattr(jv, name) for name in PACKAGES}
    homes |= {f"jaxvol.{name}": importlib.import_module(f"jaxvol.{name}") for name in MODULES}
    found = {}
    for prefix, home in homes.items():
        for name in home.__all__:
            value = getattr(home, name)
            found[f"{prefix}.{name}"] = signature(value) if is_ours(value) else None
            if not isinstance(value, type) or prefix.startswith("jaxvol"):
                continue
            # A built-in model's members are those of its public bases.
            if issubclass(value, jv.Model) and value not in (jv.Model, jv.VarianceModel):
                continue
            # Unlike `dir`, this also lists a model's plumbing.
            for member in (x for x in sorted(type.__dir__(value)) if not x.startswith("_")):
                attribute = getattr(value, member, None)
                is_own = str(getattr(attribute, "__module__", "")).startswith("jaxvol")
                routine = is_own and inspect.isroutine(attribute)
                found[f"{prefix}.{name}.{member}"] = signature(attribute) if routine else None
    for name, command in typer.main.get_command(app).commands.items():
        found |= {f"jaxvol {name} {flag}": None for x in command.params for flag in x.opts}
    return found


if __name__ == "__main__":
    print(
        "{\n"
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(x)}" for k, x in surface().items())
        + "\n}"
    )
