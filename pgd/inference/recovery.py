"""Takes cases through their methods to their results. It sees readings and parameters, never the truth."""

import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from typing import Any

import torch

from pgd.errors import DivergenceError, PgdWarning, require, warn
from pgd.inference.auto import auto, choose_settings
from pgd.inference.batch import Batch, conditioning_readings
from pgd.inference.candidates import candidates
from pgd.inference.cases import Case, CaseResult
from pgd.inference.finishing import finish
from pgd.inference.limits import check_memory
from pgd.inference.method import Ensemble, Method
from pgd.inference.model import Choice
from pgd.inference.moments import add_moments
from pgd.inference.plausibility import reading_warnings
from pgd.inference.prior import Prior
from pgd.inference.results import add_run, case_result
from pgd.inference.simulated.method import check_by_solving
from pgd.inference.simulated.posing import Posing
from pgd.inference.trial import best_candidate
from pgd.numerics import CaseNoise, generator, plain_torch
from pgd.observation import Observation
from pgd.pdes import Problem

__all__ = ["Choice", "Recovery"]
BATCH_BYTES = 1e9  # the memory that a batch aims at
MOST_CASES_A_BATCH = 10  # so that results reach the disk often


class Recovery:
    """`options` are the sampler's flags, which are checked for this `task` at once. Each case then gets the method
    that `auto` picks for its own readings. `on_progress` hears of each share of a case that is done.
    """

    @plain_torch()
    def __init__(self, prior: Prior, problem: Problem, task: str, seed: int = 0, **options: Any) -> None:
        require(seed >= 0, f"--seed must not be negative, and is {seed}.")
        self.executor = options.pop("executor", None)
        require(hasattr(self.executor or Executor, "submit"), "executor= takes a concurrent.futures.Executor.")
        self.pose = Posing(prior, problem, options.pop("times", None), options.pop("unknown", None))
        self.prior, self.problem, self.task, self.seed, self.options = prior, problem, task, seed, options
        self.on_progress: Callable[[float], object] = lambda cases: None
        self._on_device = prior.for_sampling(choose_settings(problem, task, prior, **options).network)
        self._latest: Observation | None = None

    def choose(self, case: Case) -> Choice:
        with warnings.catch_warnings(action="ignore", category=PgdWarning):  # they were given at construction
            choice = auto(self.prior, self.problem, case := self.pose(case), **self.options)
            if not choice.holder:
                return choice
            winner, reason = best_candidate(self.prior, self.problem, case, choice.holder, self._recover_with)
            chosen = auto(self.prior, self.problem, case, candidate=candidates()[winner], **self.options)
            return replace(chosen, reason=reason, won_trial=True)

    def _recover_with(self, cases: list[Case], options: dict[str, Any]) -> list[CaseResult]:
        """For a trial. It takes nothing from the run but where the simulator is called."""
        options |= {"workers": self.options.get("workers"), "executor": self.executor}
        return Recovery(self.prior, self.problem, self.task, **options)(cases)

    def batch_size(self, case: Case, wanted: int | None = None) -> int:
        """How many cases like this one to take at once. Refuses what is past a limit."""
        method, readings = self.choose(case).sampler, len(case.readings)
        readings, most = readings + len(case.indirect or ()), method.reading_limit()
        require(
            readings <= most, f"A case has {readings} readings, and the limit for this sampler is {most}. Use fewer."
        )
        each = (method.memory(self.prior, 1001, readings) - method.memory(self.prior, 1, readings)) / 1000
        size = wanted or max(1, min(MOST_CASES_A_BATCH, int(BATCH_BYTES // each)))
        remedy = "Lower --batch_size, --draws, --particles or --chunk"
        check_memory(method.memory(self.prior, size, readings), "A batch", remedy)
        return size

    @plain_torch()
    def to(self, device: torch.device) -> "Recovery":
        if self._on_device.fit.mean.device != device:
            self._on_device, self._latest = self._on_device.to(device), None
        return self

    @plain_torch()
    def __call__(self, cases: list[Case]) -> list[CaseResult]:
        def alike(entry: tuple[Case, Any, Choice]) -> tuple[object, ...]:
            case, readings, choice = entry
            sensors = readings.layout().tobytes(), readings.sigma.tobytes(), case.operator
            return (
                sensors,
                case.indirect and id(case),
                choice.settings,
                type(choice.sampler),
                choice.sampler.batch_key(case),
            )

        cases = [self.prior.transform(self.prior, self.pose(case)) for case in cases]
        entries = ((case, conditioning_readings(case, self.problem), self.choose(case)) for case in cases)
        results = []
        for _, group in groupby(entries, alike):
            members, readings, choices = map(list, zip(*group, strict=True))
            batch = Batch(
                members, readings, self.problem, self._on_device.fit, self.seed, self.on_progress, self.executor
            )
            self._latest = batch.share_work_with(self._latest)
            results += self._solve(batch, choices[0])
        return results

    def _solve(self, batch: Batch, choice: Choice) -> list[CaseResult]:
        prior, method, started, count = self._on_device, choice.sampler, time.perf_counter(), len(batch.cases)
        # Checks look at the user's readings alone, without the nodes that the problem adds.
        measured = [Batch([case], [case.used], self.problem, batch.fit) for case in batch.cases]
        earlier = [one.cases[0].warnings + reading_warnings(prior, one) for one in measured]
        _warn(batch.cases, earlier)
        generators = [generator(self.seed, case.key) for case in batch.cases]
        noise = CaseNoise(generators, method.draws, method.particles, method.antithetic)
        with _collected_warnings() as raised:
            ensemble = method.sample(prior, batch, noise)
            _check(ensemble, method, batch)
            draws = enumerate(ensemble.draws.chunk(count))
            fields = [finish(batch, at, x, method, choice.frees_fixed_nodes, ensemble.solved) for at, x in draws]
        ess = ensemble.draws.new_ones(len(ensemble.draws), 1) if ensemble.ess is None else ensemble.ess
        batch.on_progress(count * (ensemble.ess is None))
        parts = zip(measured, fields, ess.chunk(count), earlier, strict=True)
        results = [case_result(prior, choice, *part) for part in parts]
        for position, result in enumerate(results):
            if not ensemble.solved:
                checks, doubts = check_by_solving(measured[position], fields[position])
                result.diagnostics |= checks
                result.warnings += doubts if method.follows_readings() else []
            result.warnings += raised
            add_run(result, ensemble, batch)
            add_moments(result, ensemble, batch, position, choice)
            result.diagnostics |= ensemble.diagnostics
            result.diagnostics["denoiser_calls"] = ensemble.denoiser_calls / count
            result.diagnostics["seconds_per_case"] = (time.perf_counter() - started) / count
        results = [
            prior.transform.inverse(prior, case, result) for case, result in zip(batch.cases, results, strict=True)
        ]
        _warn(batch.cases, [result.warnings[len(said) :] for result, said in zip(results, earlier, strict=True)])
        return results


def _check(ensemble: Ensemble, method: Method, batch: Batch) -> None:
    """Before the draws are finished, as rounding would hide what is wrong with them."""
    shape = (len(batch.cases) * method.draws, *batch.fit.mean.shape)
    require(
        isinstance(ensemble, Ensemble) and ensemble.draws.shape == shape,
        f"{type(method).__name__}.sample must return a pgd.Ensemble with draws of {shape}.",
    )
    if not (ensemble.draws.isfinite() | ~batch.fit.inside).all():
        raise DivergenceError(
            f"Case {batch.cases[0].name}: the draws of the method {method.name} are not finite. Check the readings' "
            "units, or raise --nugget."
        )


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """What any part warns of belongs in the results."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=PgdWarning) as caught:
        yield messages
    messages += dict.fromkeys(str(entry.message) for entry in caught if entry.category is PgdWarning)
    for entry in caught:
        if entry.category is not PgdWarning:
            warnings.showwarning(entry.message, entry.category, entry.filename, entry.lineno)


def _warn(cases: list[Case], messages: list[list[str]]) -> None:
    for case, of_case in zip(cases, messages, strict=True):
        for message in of_case:
            warn(f"Case {case.name}: {message}")
