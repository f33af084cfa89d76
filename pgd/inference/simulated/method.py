"""What the methods that call the simulator share."""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass

from pgd.errors import warn
from pgd.inference.batch import Batch
from pgd.inference.cases import Case
from pgd.inference.method import Ensemble, Method
from pgd.inference.prior import Prior
from pgd.inference.simulated.sensing import Sensing, misfit_warning
from pgd.inference.simulated.simulator import Simulator
from pgd.numerics import CaseNoise
from pgd.pdes import Fields

CHECKED_DRAWS = 4  # that are solved anew; more would slow the quickest methods


@dataclass(kw_only=True)
class Simulated(Method):
    """Its draws are solutions: their outputs are the simulator's. A kind defines `run`, for one case."""

    workers: int = 1
    remedy = "Raise --solves"

    @abstractmethod
    def run(self, prior: Prior, sensing: Sensing, noise: CaseNoise) -> Ensemble: ...

    def sample(self, prior: Prior, batch: Batch, noise: CaseNoise) -> Ensemble:
        simulator = Simulator(batch.problem, self.workers, batch.executor)
        sensing = Sensing(batch, simulator)
        ensemble = self.run(prior, sensing, noise)
        ensemble.diagnostics.setdefault("solves", simulator.solves)
        if warning := misfit_warning(sensing, ensemble.diagnostics.get("misfit_over_noise", 0), self.remedy):
            warn(warning)
            ensemble.misses = not sensing.exact
        ensemble.diagnostics["failed_solves"] = simulator.failures
        if simulator.failures:
            warn(
                f"{simulator.failures} of {simulator.solves} solves failed, and cost their particles: {simulator.error}"
            )
        return ensemble

    def reads_indirectly(self) -> bool:
        return True

    def batch_key(self, case: Case) -> Hashable:
        """A case has a batch to itself, so that its count of solves and its warnings are its own."""
        return id(case)


def check_by_solving(batch: Batch, fields: Fields) -> tuple[dict[str, float], list[str]]:
    """For any other method's draws of one case: their misfit once they are solved anew, and any warning of it.

    It needs readings with noise that the simulator gives.
    """
    sensing = Sensing(batch, Simulator(batch.problem))
    if not (batch.solvable and sensing.wanted.outputs and sensing.noise.all()):
        return {}, []
    x = batch.state(fields)[:CHECKED_DRAWS]
    misfit = sensing.misfit(sensing.solved(x, x.new_zeros(len(x), 0)))
    warning = misfit_warning(sensing, misfit, "--guidance regression calls the simulator at every step")
    return {"misfit_over_noise": misfit}, [warning] if warning else []
