"""Write docs/reference/ from the docstrings, as Markdown that also reads well without the site."""

import enum
import functools
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_origin

import typer

import jaxvol as jv
from jaxvol.cli import app
from jaxvol.docstrings import entries

FOLDER = Path(__file__).parents[1] / "reference"
NOTICE = "<!-- Written from the docstrings by `make docs`. Edit those, not this page. -->"
_BASES = (jv.Model, jv.VarianceModel)
_SECTION = re.compile(r"^(Args|Shared arguments):\n(?:    .*\n?)+", re.MULTILINE)
# Markdown would read a formula's subscripts as emphasis, and a leading plus as a list.
_FORMULA = re.compile(r"(?:\A|(?<=\n\n))(?!Args:|Shared| |>)(?:.+\n)*.*[_^]\{.*(?:\n.+)*")
_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


def _table(heading: str, rows: dict[str, str]) -> str:
    cells = (
        f"| {name} | {' '.join(text.split()).replace('|', '&#124;')} |"
        for name, text in rows.items()
    )
    return "\n".join([f"| {heading} | Meaning |", "|---|---|", *cells]) + "\n" if rows else ""


def _described(thing: Any) -> str:
    doc = inspect.cleandoc(
        (thing.__doc__ if inspect.isclass(thing) else inspect.getdoc(thing)) or ""
    )
    doc = _FORMULA.sub(lambda found: f"```text\n{found[0]}\n```", doc)
    by_text: dict[str, list[str]] = {}
    for name, text in entries(doc).items():
        by_text.setdefault(text, []).append(f"`{name}`")
    table = _table("Argument", {", ".join(names): text for text, names in by_text.items()})
    doc = _SECTION.sub(lambda found: table if found[1] == "Args" else "", doc)
    return _EXAMPLE.sub(lambda found: f"```pycon\n{found[0]}\n```", doc).strip()


def _signature(name: str, thing: Any) -> str:
    """Without annotations, and with only the defaults whose text is the same everywhere."""
    if isinstance(thing, enum.EnumType):
        return f"{name}.{' | '.join(thing.__members__)}"
    if inspect.isclass(thing) and (
        issubclass(thing, Exception) or getattr(thing, "_is_protocol", False)
    ):
        return name
    shown, starred = [], False
    for p in inspect.signature(thing).parameters.values():
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        shown += ["*"] * (p.kind is p.KEYWORD_ONLY and not starred)
        starred |= p.kind in (p.KEYWORD_ONLY, p.VAR_POSITIONAL)
        plain = isinstance(p.default, bool | int | float | str | tuple | None)
        default = "" if p.default is p.empty else f"={p.default!r}" if plain else "=..."
        shown += [stars + p.name + default] * (p.name != "self")
    line = f"{name}({', '.join(shown)})"
    return line if len(line) <= 90 else f"{name}(\n    " + ",\n    ".join(shown) + ",\n)"


def _is_own(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).startswith("jaxvol.")


def _members(kind: type) -> Iterator[tuple[str, Any]]:
    """A model's members are listed once, with the public base that has them."""
    above = [base for base in _BASES if issubclass(kind, base) and kind is not base]
    if above and kind not in _BASES:
        names = [x for x in ("grid", "trained") if x in vars(kind)]
    else:
        names = [x for x in dir(kind) if not any(hasattr(base, x) for base in above)]
    for name in (x for x in names if not x.startswith("_")):
        yield name, getattr(kind, name, None)


def _entry(name: str, thing: Any, depth: int = 2) -> str:
    if not (callable(thing) and _is_own(thing)):
        kind = "type" if callable(thing) or get_origin(thing) else "constant"
        return f"{'#' * depth} `{name}`\n\nA {kind}."
    parts = [f"{'#' * depth} `{name}`", f"```py\n{_signature(name, thing)}\n```", _described(thing)]
    members = dict(_members(thing)) if inspect.isclass(thing) else {}
    attributes = {
        f"`{label}`": (inspect.getdoc(x) or "").partition("\n\n")[0]
        for label, x in members.items()
        if isinstance(x, property | functools.cached_property)
    }
    parts.append(_table("Attribute", attributes).strip())
    for label, member in members.items():
        if inspect.isroutine(member) and _is_own(member) and f"`{label}`" not in attributes:
            parts.append(_entry(f"{name.rpartition('.')[2]}.{label}", member, depth + 1))
    return "\n\n".join(filter(None, parts))


def _help(command: Any, parameter: Any) -> str:
    """Some versions of typer lose a positional argument's text, which its annotation still has."""
    declared = inspect.signature(command.callback).parameters
    return parameter.help or declared[parameter.name].annotation.__metadata__[0].help or ""


def _commands() -> Iterator[str]:
    for name, command in typer.main.get_command(app).commands.items():  # type: ignore[attr-defined]
        rows = {f"`{'`, `'.join(x.opts)}`": _help(command, x) for x in command.params}
        parts = (f"## `jaxvol {name}`", inspect.cleandoc(command.help), _table("Option", rows))
        yield "\n\n".join(parts).strip()


def pages() -> dict[str, str]:
    exports = {name: getattr(jv, name) for name in jv.__all__}
    groups: dict[str, list[str]] = {x: [] for x in ("functions", "models", "results", "extending")}
    titles = {name: name.capitalize() for name in (*groups, "commands")}
    extending = (*_BASES, jv.Parameter, jv.Params, jv.Solution)
    groups["commands"] = list(_commands())
    for name, thing in exports.items():
        if inspect.ismodule(thing):
            own = (_entry(f"jv.{name}.{x}", getattr(thing, x)) for x in sorted(thing.__all__))
            groups[name], titles[name] = [_described(thing), *own], f"`jv.{name}`"
            continue
        is_model = inspect.isclass(thing) and issubclass(thing, jv.Model | jv.ARMA)
        page = "models" if is_model else "results" if inspect.isclass(thing) else "functions"
        groups["extending" if thing in extending else page].append(_entry(f"jv.{name}", thing))
    return {
        f"{page}.md": "\n\n".join([f"# {titles[page]}", NOTICE, *parts]) + "\n"
        for page, parts in groups.items()
    }


if __name__ == "__main__":
    for old in FOLDER.glob("*.md"):
        old.unlink()
    for name, text in pages().items():
        (FOLDER / name).write_text(text, encoding="utf-8")
