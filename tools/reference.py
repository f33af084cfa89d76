"""Writes the manual's pages of options and of the Python API from the code: `python -m tools.reference`."""

import argparse
import inspect
import re
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import pgd
from pgd.commands.prediction import prediction_parser

FOLDER = Path(__file__).parents[1] / "docs/reference"
NOTICE = "<!-- Written by `make docs` from the code. Edit the help texts and docstrings, not this page. -->"
HIDDEN = ("--help", "--print_config", "--print_shtab", "--model", "--optimiser")


def options_page() -> str:
    others = (import_module(name).parser() for name in ("pgd.place", "pgd.compare", "pgd.convert"))
    parsers = [import_module(name).parser() for name in ("data_gen.__main__", "pgd.train")]
    lines = [
        "# Options",
        NOTICE,
        "Each command's options, as its `--help` gives them. The [glossary](glossary.md) explains the terms, and "
        "[samplers](samplers.md) says which options of `pgd.predict` go together.",
    ]
    for parser in (*parsers, prediction_parser(), *others):
        lines += [f"## {parser.prog}", str(parser.description)]
        positional, general, *groups = parser._action_groups
        for title, actions in (
            (None, positional._group_actions + general._group_actions),
            *((group.title, group._group_actions) for group in groups),
        ):
            if rows := [_option_row(action) for action in actions if _is_shown(action)]:
                lines += [f"### {title}"] * bool(title)
                lines.append("\n".join(["| Option | Meaning |", "|---|---|", *rows]))
    return "\n\n".join(lines) + "\n"


def _is_shown(action: argparse.Action) -> bool:
    return action.help != argparse.SUPPRESS and not set(action.option_strings) & set(HIDDEN)


def _option_row(action: argparse.Action) -> str:
    text = (action.help or "").replace("%%", "%")
    if choices := [*(action.choices or ()), *_literals(getattr(action, "_typehint", None))]:
        text += f" One of {', '.join(f'`{choice}`' for choice in choices)}."
    if action.default is not False and action.default not in (None, {}):
        text += f" Default: `{action.default[0] if isinstance(action.default, list) else action.default}`."
    text = re.sub(r"(?<![`\w])--[\w.]*\w", r"`\g<0>`", text.strip()).replace("|", "\\|")
    return f"| `{(action.option_strings or [action.dest.upper()])[0]}` | {text} |"


def _literals(kind: Any) -> list[Any]:
    return [*get_args(kind)] if get_origin(kind) is Literal else [x for part in get_args(kind) for x in _literals(part)]


def api_page() -> str:
    lines = [
        "# Python API",
        NOTICE,
        "The public names of `pgd`, which [commands and API](../usage.md#python-api) lists by purpose. In shapes, `B` "
        "counts the rows of a batch, `C` the fields and `M` the readings, and `...` stands for the domain's axes.",
    ]
    for name in pgd.__all__:
        member = getattr(pgd, name)
        lines += [f"## {name}", f"```text\n{_call(f'pgd.{name}', member)}\n```", _doc(member)]
        if inspect.isclass(member):
            lines.append("\n".join(_members(member)))
    return "\n\n".join(filter(None, lines)) + "\n"


def _members(kind: type) -> Iterator[str]:
    """Those with a docstring, but for what a public base class already lists."""
    public = [base for base in kind.__mro__[1:] if getattr(pgd, base.__name__, None) is base]
    ours = [base for base in reversed(kind.__mro__) if base.__module__.startswith("pgd.")]
    for name, member in {name: member for base in ours for name, member in vars(base).items()}.items():
        getter = getattr(member, "fget", None) or getattr(member, "func", None)
        function = getter or getattr(member, "__func__", member)
        listed = name.startswith("_") or any(hasattr(base, name) for base in public)
        if not listed and inspect.isfunction(function) and function.__doc__:
            text = " ".join(_doc(function).split())
            yield f"- `{name if getter else _call(name, function, wrap=False)}`: {text}"


def _doc(member: Any) -> str:
    text = inspect.cleandoc(member.__doc__ or "")
    return "" if text.startswith(f"{member.__name__}(") else text  # a dataclass's own is only its signature


def _call(name: str, function: Callable[..., Any], wrap: bool = True) -> str:
    try:
        signature = inspect.signature(function)
    except ValueError:  # an exception's class has none
        return name
    bare = [entry.replace(annotation=entry.empty) for key, entry in signature.parameters.items() if key != "self"]
    text = name + str(inspect.Signature(bare)).replace("<factory>", "...")
    return re.sub(r"(.{70,100},) ", "\\1\n    ", text) if wrap else text


PAGES = {"options.md": options_page, "api.md": api_page}

if __name__ == "__main__":
    for name, page in PAGES.items():
        (FOLDER / name).write_text(page())
