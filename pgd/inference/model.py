"""What a prior is made of: models, which offer methods, and a transform of the fields."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from torch import Tensor, nn

from pgd.commands.sampler import Asked, Settings
from pgd.diffusion import Denoise
from pgd.domain import Time
from pgd.errors import require
from pgd.gaussian import Gaussian
from pgd.inference.cases import Case, CaseResult
from pgd.inference.method import Method
from pgd.observation import Observation
from pgd.pdes import Problem

if TYPE_CHECKING:
    from pgd.inference.prior import Prior

SIMULATED_TAIL = 2.5  # walls and interfaces put true readings of the shipped problems this far out
NO_TIME = "the prior has no model of time (train it anew, on an archive with times)"


@dataclass(frozen=True)
class Choice:
    """The `sampler` that will run a case, and the `reason`. `settings` records its options under the flags' names.

    It says whether the method `uses_time`, and whether it `frees_fixed_nodes`, which never varied in training.
    Where a trial may find a better one, it names the candidate that is the `holder` until then.
    """

    sampler: Method = field(compare=False)
    settings: Settings
    reason: str
    uses_time: bool = False
    frees_fixed_nodes: bool = False
    holder: str = ""
    won_trial: bool = False

    @property
    def method(self) -> str:
        return self.sampler.name

    def describe(self) -> str:
        return f"sampler: {self.settings.describe()} (method {self.method}: {self.reason})"


class Part(nn.Module):
    """Something that training learned. It is stored in the prior's file, and moves with the prior to a device."""

    stored_as = ""

    def stored(self) -> dict[str, "Part"]:
        """What the file holds of it, by name."""
        return {self.stored_as: self} if self.stored_as else {}

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A description for JSON, and finite tensors by name."""
        raise NotImplementedError

    def checks(self) -> list[Callable[..., Any]]:
        """Those that it adds to the screening of measured readings."""
        return []


class Model(Part):
    """One account of the fields: the diffusion, an archive's covariance, or modal diffusion."""

    def offer(self, prior: "Prior", problem: Problem, case: Case | None, asked: Asked) -> Choice | None:
        """Its method for this case, or None if a later model should take it. With no `case`, for the task alone."""
        raise NotImplementedError

    def denoise(self) -> Denoise | None:
        """A denoiser of the normalised fields that is better than the diffusion's own, if it has one."""
        return None

    def for_sampling(self, network: Any) -> Self:
        """A copy that a run may move and cast. `network` is the option of that name."""
        return copy.deepcopy(self)


class Outcome(NamedTuple):
    """Of a stage of training: the `model` if it is kept, entries for the prior's `record`, and a `note` to print."""

    model: Model | None
    record: dict[str, Any]
    note: str


@dataclass(frozen=True)
class Leeway:
    """How far sound readings of a field may lie from its Gaussian, in the field's standard deviations.

    A fault is at least `least_error` off, and is judged as if the Gaussian were `tail(readings)` times wider. No case's
    typical anomaly passes `size`, where that is known. If cases `vary_in_size`, each gets its own variance factor.
    """

    size: float | None
    least_error: float = 0.25
    tail: Callable[[int], float] = lambda readings: SIMULATED_TAIL
    vary_in_size: bool = False


class Background(Model):
    """A model with a Gaussian for each case. A prior's first one screens the readings and places sensors.

    Here every case stands alone. A model that knows of time overrides the methods on series.
    """

    def gaussian(self, case: Case | None) -> Gaussian:
        """Of a case's normalised fields, before its readings."""
        raise NotImplementedError

    def refitted(self, cases: Iterable[Tensor], count: int) -> Gaussian:
        """For a contest: from `count` normalised `cases` alone, in batches, if it has taken in held-out ones."""
        return self.gaussian(None)

    def leeway(self, prior: "Prior", name: str, case: Case) -> Leeway:
        raise NotImplementedError

    def informing(self, cases: Sequence[Case], index: int, history: str) -> list[int]:
        """The positions of the other cases whose readings may inform the one at `index`."""
        return []

    def check_series(self, prior: "Prior", cases: list[Case], history: str, keep_outliers: bool) -> list[Case]:
        """The cases, with what their series says of each station."""
        return cases

    def sensor_covariance(self, prior: "Prior", cases: Sequence[Case]) -> Callable[[Observation], Tensor] | None:
        """A quicker way to `H C H'` for these cases' sensors, if there is one."""
        return None

    def as_series(self, cases: list[Case], forecast: int = 0, named: Sequence[Time] = ()) -> list[Case]:
        """The cases, each knowing its series, and then the times to map that have no readings."""
        require(not forecast, f"--forecast needs a series in time, but {NO_TIME}.")
        return cases

    def describe_times(self, cases: Sequence[Case], used: bool) -> str:
        """What became of the cases' times, in a line. `used` says whether their method took account of them."""
        return "" if cases[0].time is None else f"times: not used, as {NO_TIME}"


class Transform(Part):
    """From the fields' own units to those in which every model works, and back. This one changes nothing."""

    def forward(self, prior: "Prior", case: Case) -> Case:
        """The case with readings of the transformed fields. Their noise must be known."""
        return case

    def inverse(self, prior: "Prior", case: Case, result: CaseResult) -> CaseResult:
        return result

    def roughly(self, prior: "Prior", case: Case) -> Case:
        """As `forward`, for readings that are yet to be screened."""
        return case

    def changes(self, channel: int) -> bool:
        return False

    def of_fields(self, fields: Tensor) -> Tensor:
        """`(B, C, ...)`, transformed."""
        return fields

    def mean_fields(self, transformed: Tensor) -> Tensor:
        """The training cases' mean `(C, ...)`, given that of the `transformed` ones."""
        return transformed

    def in_units(self, scale: Tensor) -> Tensor:
        """What errors of this `scale (C, ...)` typically come to in the fields' own units."""
        return scale
