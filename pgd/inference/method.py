"""What a run asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from torch import Tensor

from pgd.gaussian.conditioning import FACTOR_LIMIT
from pgd.inference.batch import Batch
from pgd.inference.cases import Case
from pgd.inference.limits import MAX_READINGS
from pgd.numerics import CaseNoise

if TYPE_CHECKING:
    from pgd.inference.prior import Prior

STATE_COPIES = 12  # about how many arrays of the particles' size are alive at once


@dataclass
class Ensemble:
    """Normalised draws `(case x draw, C, ...)`, with any `ess (case x draw, step)` and the denoiser calls made.

    A method that knows the posterior's `mean (case, C, ...)` gives that too, and its `variance` if it is Gaussian. For
    another shape it may give `quantiles (case, score, C, ...)`, at `moments.SCORES`. `exact_moments` says that the
    draws themselves have the mean and variance.
    If they are `solved`, their outputs are the simulator's already. `diagnostics` join each case's.
    A single case may have a `trajectory` and `constants`, as its result does. It `misses` if its draws, once
    solved, are far from the readings.
    """

    draws: Tensor
    ess: Tensor | None = None
    denoiser_calls: int = 0
    exact_moments: bool = False
    mean: Tensor | None = None
    variance: Tensor | None = None
    quantiles: Tensor | None = None
    solved: bool = False
    diagnostics: dict[str, float] = field(default_factory=dict)
    trajectory: dict[str, Tensor] = field(default_factory=dict)
    constants: dict[str, Tensor] = field(default_factory=dict)
    misses: bool = False


@dataclass(kw_only=True)
class Method(ABC):
    """An algorithm that makes `draws` of each case's posterior. A new one defines `sample`.

    `jitter` is the flag `--nugget`. pgd rounds two-valued fields afterwards, and makes any `final_solve`.
    """

    draws: int = 8
    particles: int = 1
    antithetic: bool = True
    jitter: float = 1e-5
    final_solve: bool = False

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    @abstractmethod
    def sample(self, prior: "Prior", batch: Batch, noise: CaseNoise) -> Ensemble:
        """Normalised draws for a batch of cases that share their sensors.

        `prior.denoiser(x, sigma)` is `D`, and `prior.gaussian()` the mean and `Covariance` of its Gaussian model.
        `batch.observation` has `read(x)`, the readings' `noise` and their `values (case, M)`. `noise` is the source of
        random numbers: `noise.normal(like)` has a row for each case, draw and particle, and `batch.of_rows(noise)`
        repeats the values to match.
        """

    def reading_limit(self) -> int:
        return MAX_READINGS

    def reads_indirectly(self) -> bool:
        return False

    def follows_readings(self) -> bool:
        return True

    def batch_key(self, case: Case) -> Hashable:
        """What the cases of a batch must have in common, besides their sensors."""
        return None

    def memory(self, prior: "Prior", cases: int, readings: int) -> float:
        """About how many bytes a batch takes."""
        states = cases * self.draws * self.particles * STATE_COPIES * prior.fit.mean.nbytes
        return states + 32 * min(readings, FACTOR_LIMIT) ** 2 + 24 * readings * 512
