"""`Recovery` with fixed settings, for programs that were written against earlier releases."""

from pgd.commands.sampler import Settings
from pgd.inference.cases import CaseResult, Item
from pgd.inference.prior import Prior
from pgd.inference.recovery import Recovery
from pgd.inference.results import add_truth
from pgd.pdes import Problem


class Engine(Recovery):
    def __init__(self, prior: Prior, problem: Problem, settings: Settings, seed: int = 0) -> None:
        super().__init__(prior, problem, problem.tasks[0], seed, **vars(settings))
        self.settings, self.denoiser, self.moved = settings, self._on_device.denoiser, self.to

    def beside_truth(self, items: list[Item]) -> list[CaseResult]:
        results = self([case for case, _ in items])
        for result, (case, truth) in zip(results, items, strict=True):
            add_truth(result, truth, self.problem, case)
        return results
