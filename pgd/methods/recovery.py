"""Turns cases into posteriors. It sees readings and parameters, never the truth."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

import torch

from pgd.data.cases import Case, CaseResult
from pgd.methods.auto import Settings, choose_settings
from pgd.methods.engine import Engine
from pgd.pdes import Problem
from pgd.prior.file import Prior


class Choice(NamedTuple):
    """The name of a case's `method`, all its `settings` under the flags' names, and the `reason` for them."""

    method: str
    settings: Settings
    reason: str


class Recovery:
    def __init__(self, prior: Prior, problem: Problem, task: str, seed: int = 0, **options: Any) -> None:
        self.prior, self.problem, self.task, self.seed, self.options = prior, problem, task, seed, options
        self.on_progress: Callable[[float], object] = lambda cases: None
        self._engine = Engine(prior, problem, choose_settings(problem, task, prior, **options), seed)

    def choose(self, case: Case) -> Choice:
        settings = choose_settings(self.problem, self.task, self.prior, case.used, **self.options)
        return Choice("smc" if settings.stepping else "direct", settings, "the preset")

    def batch_size(self, case: Case, wanted: int | None = None) -> int:
        """How many cases like this one to take at once. Refuses what is past a limit."""
        self._engine.settings = self.choose(case).settings
        size = wanted or max(1, min(10, int(1e9 // self._engine.bytes_per_case)))
        self._engine.check_limits(len(case.readings), size)
        return size

    def to(self, device: torch.device) -> "Recovery":
        self._engine.moved(device)
        return self

    def __call__(self, cases: list[Case]) -> list[CaseResult]:
        choice = self.choose(cases[0])
        self._engine.settings, self._engine.on_progress = choice.settings, self.on_progress
        results = self._engine(cases)
        for result in results:
            result.method, result.settings, result.reason = choice.method, asdict(choice.settings), choice.reason
        return results
