"""A trained prior: all that inference needs."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import torch
from torch import Tensor

from pgd.domain import Domain, FileLayout
from pgd.domain.times import Steps, calendar_of, from_json
from pgd.gaussian import Covariance, Gaussian
from pgd.inference.cases import Case
from pgd.inference.model import Background, Model, Part, Transform
from pgd.pdes import NoEquation, Problem, built_in
from pgd.storage.presets import problem_names

if TYPE_CHECKING:
    from pgd.inference.diffusion import Diffusion

Kept = TypeVar("Kept")


@dataclass
class FieldSpace:
    """Which fields a prior is of, and where they lie.

    `file_layout` is that of the training data's file, and `times` has its `first` and `last` time and usual `step`.
    """

    grid: Domain
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    problem_name: str | None = None
    constants: dict[str, Any] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    file_layout: FileLayout | None = None
    times: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, **others: Any) -> "FieldSpace":
        return cls(problem.grid, problem.inputs, problem.outputs, problem.name, problem.constants, **others)

    @property
    def calendar(self) -> str | None:
        """That of the training data's dates, if it had any."""
        return calendar_of(from_json(self.times.get("last")))

    @property
    def steps(self) -> Steps | None:
        last: Any = from_json(self.times.get("last"))
        return Steps(last, self.times["step"]) if self.calendar and self.times["step"] else None


def _shortcut(path: str) -> Any:
    owner, _, name = path.rpartition(".")

    def assign(prior: Any, value: Any) -> None:
        setattr(attrgetter(owner)(prior) if owner else prior, name, value)

    return property(attrgetter(path), assign)


@dataclass
class Prior:
    """The `models` offer their methods in this order, and the last is the diffusion. All work on the fields after the
    `transform`. The `record` says how the prior was trained, and steers nothing.
    """

    space: FieldSpace
    models: tuple[Model, ...]
    transform: Transform = field(default_factory=Transform)
    record: dict[str, Any] = field(default_factory=dict)
    path: Path | None = None
    sha256: str | None = None
    _memo: dict[str, tuple[Hashable, Any]] = field(default_factory=dict, init=False, repr=False, compare=False)

    grid = _shortcut("space.grid")
    inputs = _shortcut("space.inputs")
    outputs = _shortcut("space.outputs")
    problem_name = _shortcut("space.problem_name")
    constants = _shortcut("space.constants")
    units = _shortcut("space.units")
    file_layout = _shortcut("space.file_layout")
    calendar = _shortcut("space.calendar")
    steps = _shortcut("space.steps")
    denoiser = _shortcut("diffusion.denoiser")
    fit = _shortcut("diffusion.denoiser.fit")
    architecture = _shortcut("diffusion.architecture")
    residual_scale = _shortcut("diffusion.residual_scale")
    plateaus = _shortcut("diffusion.plateaus")
    network_kept = _shortcut("diffusion.network_kept")
    fitted = _shortcut("diffusion.fitted")
    training = _shortcut("record")

    @property
    def fields(self) -> tuple[str, ...]:
        return (*self.inputs, *self.outputs)

    @property
    def diffusion(self) -> "Diffusion":
        return cast("Diffusion", self.models[-1])

    @property
    def background(self) -> Background:
        return next(model for model in self.models if isinstance(model, Background))

    @property
    def parts(self) -> dict[str, Part]:
        """What the file holds beside the denoiser and an archive's covariance, by name."""
        return {name: part for owner in (*self.models, self.transform) for name, part in owner.stored().items()}

    @property
    def archive(self) -> Covariance | None:
        """The covariance of the archive that it was trained on, if it was."""
        return None if self.background is self.diffusion else self.gaussian().covariance

    def gaussian(self, case: Case | None = None) -> Gaussian:
        """The best Gaussian model of a case's normalised fields, before its readings."""
        return self.background.gaussian(case)

    def mean(self) -> Tensor:
        """The mean fields, `(C, ...)`. An archive's is of all its cases, and the fit's only of those for training."""
        return self.transform.mean_fields(self.fit.physical(self.gaussian().mean + getattr(self.denoiser, "centre", 0)))

    def mean_fields(self) -> dict[str, Any]:
        return dict(zip(self.fields, self.mean().cpu().numpy(), strict=True))

    def led_by(self, model: Model) -> "Prior":
        """With one more model, which has the first offer."""
        return replace(self, models=(model, *self.models))

    def for_sampling(self, network: Any = True) -> "Prior":
        """A copy that a run may move and cast, with the user's `network` if that is one."""
        models = tuple(model.for_sampling(network).eval().requires_grad_(False) for model in self.models)
        return replace(self, models=models, transform=copy.deepcopy(self.transform))

    def to(self, device: torch.device) -> "Prior":
        for part in (*self.models, self.transform):
            part.to(device)
        self._memo.clear()
        return self

    def remember(self, name: str, make: Callable[[], Kept], key: Hashable = None) -> Kept:
        """What was last made under this name, for as long as the `key` stays the same."""
        if name not in self._memo or self._memo[name][0] != key:
            self._memo[name] = key, make()
        return self._memo[name][1]

    def problem(self) -> Problem:
        """The prior's PDE if it is built in. A file never makes pgd import the code that it names."""
        if self.problem_name in problem_names():
            return built_in(self.problem_name, self.grid, **self.constants)
        return NoEquation(self.grid, self.inputs, self.outputs, self.units)

    def save(self, path: str | Path) -> None:
        from pgd.inference.file import save_prior

        save_prior(self, path)
