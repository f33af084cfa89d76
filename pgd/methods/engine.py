"""Turns cases into posterior samples. It sees readings and parameters, never the truth."""

import copy
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from pgd.data.cases import Case, CaseResult, Item, Readings
from pgd.errors import DivergenceError, require, warn
from pgd.methods import direct
from pgd.methods import interpolate as baselines
from pgd.methods import window as windows
from pgd.methods.auto import Settings
from pgd.methods.batch import Batch, conditioning_readings, same_layout
from pgd.methods.finishing import finish
from pgd.methods.limits import MAX_READINGS, MAX_WHITENED_READINGS, check_memory
from pgd.methods.plateaus import sharpen
from pgd.methods.plausibility import reading_warnings, rms, sample_warnings
from pgd.methods.smc import make_guidance, make_smc
from pgd.numerics.precision import fast_bfloat16, plain_torch
from pgd.pdes import Fields, Problem
from pgd.prior.file import Prior
from pgd.sampling.guidance import GuidedModel
from pgd.sampling.randomness import CaseNoise, generator
from pgd.sampling.schedule import noise_levels
from pgd.sampling.system import DIRECT_LIMIT, SensorSystem

Kept = TypeVar("Kept")
STATE_COPIES = 12
"""About how many arrays of the particles' size are alive during a step."""


class Engine(nn.Module):
    @plain_torch()
    def __init__(self, prior: Prior, problem: Problem, settings: Settings, seed: int = 0) -> None:
        super().__init__()
        require(seed >= 0, f"--seed must not be negative, and is {seed}.")
        self.prior, self.problem, self.settings, self.seed = prior, problem, settings, seed
        self.denoiser = prior.denoiser.for_sampling().eval().requires_grad_(False)
        self.archive = copy.deepcopy(prior.archive)
        self.on_progress: Callable[[float], object] = lambda cases: None
        self._kept: dict[str, tuple[object, Any]] = {}

    @property
    def bytes_per_case(self) -> int:
        return self.settings.draws * self.settings.particles * STATE_COPIES * self.denoiser.fit.mean.nbytes

    def check_limits(self, readings: int, batch_size: int) -> None:
        """`readings` is the most that any case has, over all its fields."""
        settings = self.settings
        most = MAX_WHITENED_READINGS if settings.guidance == "whitened" else MAX_READINGS
        require(
            readings <= most,
            f"A case has {readings} readings, and the limit for --guidance {settings.guidance} is {most}. Use fewer.",
        )
        chunk = min(settings.chunk, batch_size * settings.draws * settings.particles) * settings.stepping
        network = chunk * self.prior.architecture.bytes_per_case(self.prior.grid, len(self.prior.fields))
        # A search keeps the flow's velocities at every time step, and a finer grid takes more steps.
        grid = self.prior.grid
        history = settings.searching * chunk * 16 * grid.nodes * max(grid.shape) * (1 + settings.lead)
        system = 32 * min(readings, DIRECT_LIMIT) ** 2 + 24 * readings * 512
        check_memory(
            batch_size * self.bytes_per_case + network + history + system,
            "A batch",
            "Lower --batch_size, --draws, --particles or --chunk",
        )

    @plain_torch()
    def forward(self, cases: list[Case]) -> list[CaseResult]:
        device, precision = self.denoiser.fit.mean.device, self.settings.precision
        half = precision == "bfloat16" or (precision == "auto" and fast_bfloat16(device) and self.denoiser.halvable)
        self.denoiser.learner.network.to(torch.bfloat16 if half else torch.float32)
        return [result for batch in self._batches(cases) for result in self._solve(batch)]

    @plain_torch()
    def moved(self, device: torch.device) -> "Engine":
        return self.to(device)

    def beside_truth(self, items: list[Item]) -> list[CaseResult]:
        """Samples the cases, and only then gives each result its truth."""
        results = self([case for case, _ in items])
        for result, (_, truth) in zip(results, items, strict=True):
            if truth is not None:
                derived = self.problem.derived({name: torch.from_numpy(field)[None] for name, field in truth.items()})
                result.truth = {**truth, **{name: field[0].numpy() for name, field in derived.items()}}
        return results

    def _reuse(self, name: str, make: Callable[[], Kept], batch: Batch | None = None) -> Kept:
        """What was made last under this name, for as long as the device and the batch's sensors stay the same."""
        layout = [getattr(batch.readings[0], key).tobytes() for key in ("field", "points", "sigma")] if batch else None
        key = self.denoiser.fit.mean.device, self.settings.nugget, layout
        if self._kept.get(name, (None,))[0] != key:
            self._kept.pop(name, None)
            self._kept[name] = key, make()
        return self._kept[name][1]

    def _node_variance(self) -> Tensor:
        fit = self.denoiser.fit
        return fit.covariance.colour(CaseNoise([generator(0)], draws=32).normal(fit.mean[None])).square().mean(0)

    def _batches(self, cases: list[Case]) -> Iterator[Batch]:
        """Runs of cases with the same sensors."""
        groups: list[tuple[list[Case], list[Readings]]] = []
        for case in cases:
            readings = conditioning_readings(case, self.problem)
            if not (groups and same_layout(groups[-1][1][0], readings) and self._same_factor(groups[-1][0][0], case)):
                groups.append(([], []))
            groups[-1][0].append(case)
            groups[-1][1].append(readings)
        return (Batch(*group, self.problem, self.denoiser.fit) for group in groups)

    def _same_factor(self, one: Case, other: Case) -> bool:
        """Only an archive's noise is weighed against the factor."""
        return one.factor == other.factor or not (self.archive and one.readings.sigma.any())

    def _solve(self, batch: Batch) -> list[CaseResult]:
        started, count = time.perf_counter(), len(batch.cases)
        # Checks look at the user's readings alone, without the nodes that the problem adds.
        measured = [Batch([case], [case.used], self.problem, batch.fit) for case in batch.cases]
        variance = self._reuse("variance", self._node_variance)
        warnings = [reading_warnings(own, variance) for own in measured]
        for case, messages in zip(batch.cases, warnings, strict=True):
            _warn(case, case.warnings + messages)
        system = self._reuse(
            "system", lambda: SensorSystem(batch.fit.covariance, batch.sensors, self.settings.nugget), batch
        )
        generators = [generator(self.seed, case.index) for case in batch.cases]
        noise = CaseNoise(generators, self.settings.draws, self.settings.particles, self.settings.antithetic)
        if self.settings.searching:
            x, ess, calls = windows.search(self.settings, batch, self.denoiser, noise, self.on_progress)
        elif self.settings.stepping:
            x, ess, calls = self._diffuse(batch, system, noise)
        else:
            x = self._at_once(batch, system, noise)
            ess, calls = x.new_ones(len(x), 1), 0
            self.on_progress(count)
        results = []
        for position, (draws, curves) in enumerate(zip(x.chunk(count), ess.chunk(count), strict=True)):
            fields = finish(batch, position, draws, system, self.settings.final_solve)
            results.append(self._result(measured[position], fields, curves, warnings[position]))
        for result in results:
            result.diagnostics |= {
                "denoiser_calls": calls / count,
                "seconds_per_case": (time.perf_counter() - started) / count,
            }
        return results

    def _at_once(self, batch: Batch, system: SensorSystem, noise: CaseNoise) -> Tensor:
        """Normalised draws in rows ordered `(case, draw)`, from a baseline or from the best Gaussian model at hand."""
        settings, archive, factorable = self.settings, self.archive, len(batch.sensors) <= DIRECT_LIMIT
        if settings.sampler == "interpolate":
            return baselines.interpolate(batch)
        if archive and factorable:
            return self._reuse("archive", lambda: direct.FromArchive(archive, self.seed))(batch, noise, settings.nugget)
        if settings.sampler == "auto" and self.problem.linear and batch.solvable and batch.reads_outputs and factorable:
            return self._reuse("solver", lambda: direct.ThroughSolver(batch, system, self.prior), batch)(batch, noise)
        return direct.from_fit(batch, system, noise)

    def _diffuse(self, batch: Batch, system: SensorSystem, noise: CaseNoise) -> tuple[Tensor, Tensor, int]:
        """The same by SMC, with their ESS curves and the denoiser calls made."""
        settings, fit = self.settings, batch.fit
        levels = noise_levels(settings.steps, settings.sigma_max, settings.sigma_min, settings.spacing)
        guidance = make_guidance(settings, batch, system, levels, self.prior.residual_scale)
        model = GuidedModel(self._denoise, guidance, noise.cases.to(fit.mean.device), settings.chunk)
        start = fit.covariance.colour(noise.normal(fit.mean[None]), levels[0])
        share = len(batch.cases) / settings.steps
        populations = make_smc(settings, batch).run(model, start, levels, noise, lambda: self.on_progress(share))
        x, read = populations.draw(noise), {self.problem.fields[channel] for channel in batch.sensors.blocks}
        plateaus = {name: own for name, own in self.prior.plateaus.items() if name not in read}
        if settings.plateaus and plateaus and batch.solvable:
            white = noise.normal(x)[:: settings.particles]
            parts = zip(
                *(rows.split(settings.draws) for rows in (x, model.cases[:: settings.particles], white)), strict=True
            )
            x = torch.cat([sharpen(batch, rows, cases, plateaus, own) for rows, cases, own in parts])
        return x, populations.ess, model.calls

    def _denoise(self, x: Tensor, sigma: float) -> Tensor:
        with_network = self.settings.network and sigma > self.settings.network_above
        return self.denoiser(x, sigma) if with_network else self.denoiser.linear(x, sigma)

    def _result(self, batch: Batch, fields: Fields, ess: Tensor, warnings: list[str]) -> CaseResult:
        """`batch` holds the one case."""
        problem, case, x = self.problem, batch.cases[0], batch.state(fields)
        parameters = batch.parameters_of(torch.zeros(len(x), dtype=torch.long, device=x.device))
        misfit = batch.sensors.read(x) - batch.values
        diagnostics = {"misfit": rms(misfit)}
        for channel, block in batch.sensors.blocks.items():
            diagnostics[f"misfit/{problem.fields[channel]}"] = rms((misfit * batch.scale)[:, block])
        if problem.has_residual:
            diagnostics["residual"] = rms(problem.residual(fields, parameters))
            diagnostics["residual_relative"] = diagnostics["residual"] / self.prior.residual_scale
        if not (x.isfinite().all() and np.isfinite(list(diagnostics.values())).all()):
            raise DivergenceError(
                f"Case {case.name}: the samples or their residual are not finite. Check the readings' units, "
                "or raise --nugget."
            )
        unguided = self.settings.guidance == "none" and self.settings.stepping
        later = [] if warnings or unguided else sample_warnings(batch, x, misfit)[:1]
        if self.settings.final_solve and not batch.solvable:
            later.append(f"No final solve: it needs --parameters ({', '.join(problem.parameter_shapes)}).")
        _warn(case, later)
        if batch.fit.masked:
            fields = {
                name: fields[name].where(own, torch.nan)
                for name, own in zip(problem.fields, batch.fit.inside, strict=True)
            }
        return CaseResult(
            case.index,
            case.name,
            problem.grid,
            problem.fields,
            case.readings,
            samples={
                name: field.cpu().contiguous().numpy() for name, field in {**fields, **problem.derived(fields)}.items()
            },
            ess=ess.float().cpu().numpy(),
            levels={problem.fields[channel]: pair for channel, pair in batch.fit.two_valued.items()},
            diagnostics=case.checks | diagnostics,
            warnings=case.warnings + warnings + later,
            units=problem.units or self.prior.units,
            set_aside=case.excluded,
        )


def _warn(case: Case, messages: list[str]) -> None:
    for message in messages:
        warn(f"Case {case.name}: {message}")
