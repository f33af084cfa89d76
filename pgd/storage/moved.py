"""Modules that have moved still import under their earlier names, which `conf/moved.yaml` lists."""

import sys
from functools import cache
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


@cache
def moved() -> dict[str, list[str]]:
    """Each earlier module, and those that hold its contents now."""
    from pgd.storage.presets import CONF, read_yaml

    table = read_yaml(CONF / "moved.yaml")
    return {f"pgd.{old}": [f"pgd.{name}" for name in new.split()] for old, new in table.items()}


def _was_package(name: str) -> bool:
    return any(old.startswith(f"{name}.") for old in moved())


class MovedModules:
    """A finder and loader. It comes last on `sys.meta_path`, so it hears only of modules that do not exist."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        known = name.startswith("pgd.") and (name in moved() or _was_package(name))
        return ModuleSpec(name, self, is_package=True) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        homes = [import_module(name) for name in moved().get(module.__name__, ())]
        if len(homes) == 1 and not _was_package(module.__name__):
            sys.modules[module.__name__] = homes[0]
            return
        for home in homes:
            vars(module).update({name: value for name, value in vars(home).items() if not name.startswith("__")})
