"""The YAML presets of `conf/`, which a wheel carries as `pgd/conf/`, and the shipped priors."""

from pathlib import Path
from typing import Any

import yaml

from pgd.errors import PgdError, require
from pgd.storage.files import existing_file

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
PRETRAINED = _PACKAGE / "pretrained"


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        content = yaml.safe_load(existing_file(path, "config").read_bytes())
    except yaml.YAMLError as error:
        raise PgdError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    require(isinstance(content, dict), f"{path} must hold `key: value` settings.")
    return content


def locate(path: str) -> str:
    """`path`, or the packaged copy if it names a preset (`conf/...`) that is not in this folder."""
    packaged = CONF / path.removeprefix("conf/")
    return str(packaged) if not Path(path).exists() and packaged.is_file() else path


def problem_names() -> list[str]:
    return sorted(path.stem for path in (CONF / "problems").glob("*.yaml"))


def problem_preset(name: str | None) -> dict[str, Any]:
    """The preset of a built-in problem; empty for any other."""
    return read_yaml(CONF / "problems" / f"{name}.yaml") if name in problem_names() else {}


def shipped_priors() -> list[str]:
    return sorted(path.stem for path in PRETRAINED.glob("*.safetensors"))


def find_prior(source: str | Path) -> Path:
    """The file of a shipped prior's name, or of a training run's folder."""
    path = PRETRAINED / f"{source}.safetensors" if source in shipped_priors() else Path(source)
    path = path / "prior.safetensors" if path.is_dir() else path
    require(path.is_file(), f"The prior {path} does not exist. Give a file, or one of: {', '.join(shipped_priors())}.")
    return path
