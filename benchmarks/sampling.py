"""The sampler's speed, as ratios in one run: against the reference set-up, azula's TDS and the bare denoiser."""

import copy
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from azula.guidance.tds import TDSSampler
from torch import Tensor

import pgd
from benchmarks.common import fresh_cases, publish, quick_problems, seconds
from pgd.commands.cli import keep_freed_memory
from pgd.commands.model import Architecture
from pgd.diffusion.denoiser import Denoiser
from pgd.diffusion.schedule import noise_levels
from pgd.inference.auto import choose_settings
from pgd.inference.batch import Batch
from pgd.inference.engine import Engine
from pgd.inference.recovery import Recovery
from pgd.numerics.precision import fast_bfloat16
from pgd.numerics.randomness import CaseNoise, generator
from pgd.reporting.summary import mean_of
from pgd.reporting.tables import Table

REFERENCE_STEPS, STEPS, PARTICLES, ROUNDS = 2000, 20, 4, 24


def reference_seconds() -> float:
    """A Heun step of the DDPM++ preset in float32, with a backward pass for each of the three loss terms."""
    prior = pgd.load_prior("darcy")
    denoiser = Denoiser(prior.fit, prior.grid, Architecture("ddpm++", "edm")).eval().requires_grad_(False)

    def step() -> None:
        x = torch.randn(1, 2, 128, 128, requires_grad=True)
        denoised = denoiser(torch.lerp(x, denoiser(x, 1.0), 0.01), 0.99)
        for loss in (denoised[:, 0].norm(), denoised[:, 1].norm(), denoised.diff().norm()):
            torch.autograd.grad(loss, x, retain_graph=True)

    with torch.no_grad():
        denoiser(prior.fit.mean[None], 1.0)
    return REFERENCE_STEPS * seconds(step, 2, warm_up=False)


def solve_table() -> Table:
    """One case alone, with nothing cached, so the time includes the sensor system's factorisations."""
    reference = reference_seconds()
    rows: list[list[Any]] = [["reference", None, round(reference), 1, None]]
    for name in quick_problems():
        prior = pgd.load_prior(name)
        problem, data = prior.problem(), fresh_cases(name)
        for task in problem.tasks[:2]:
            case, _ = pgd.ObservedCases(data, task)[0]
            engines = (Engine(prior, problem, choose_settings(problem, task, draws=draws)) for draws in (1, None))
            one, whole = (engine([case])[0].diagnostics["seconds_per_case"] for engine in engines)
            rows.append([name, task, one, round(reference / one), whole])
    return Table(
        "Solving one case with auto", ["problem", "task", "one draw (s)", "times faster", "default draws (s)"], rows
    )


def step_table() -> Table:
    prior = pgd.load_prior("darcy")
    problem, single = prior.problem(), copy.deepcopy(prior.denoiser)
    denoiser = prior.denoiser
    denoiser.network.to(torch.bfloat16 if fast_bfloat16(torch.device("cpu")) else torch.float32)
    case, _ = pgd.ObservedCases(fresh_cases("darcy"), "forward")[0]
    batch, levels = Batch([case], [case.readings], problem, prior.fit), noise_levels(STEPS, 80, 0.05)
    noise = CaseNoise([generator(0)], 1, PARTICLES)
    start = prior.fit.covariance.colour(noise.normal(prior.fit.mean[None]), levels[0])

    def bare(model: Callable[..., Tensor]) -> Callable[[], object]:
        x = start.clone().requires_grad_()
        return lambda: [torch.autograd.grad(model(x * (s / 80), s), x, start) and None for s in levels[:-1]]

    def ours(guidance: str) -> Callable[[], object]:
        weights: dict[str, Any] = {"coefficient_weight": 1.0, "residual_weight": 0.0} if guidance == "mse" else {}
        options: dict[str, Any] = {
            "sampler": "gem-tds",
            "guidance": guidance,
            "steps": STEPS,
            "sigma_max": 80.0,
            "sigma_min": 0.05,
        }
        method = Recovery(prior, problem, "forward", spacing="log", **options, **weights).choose(case).sampler
        return lambda: method.sample(prior, batch, noise)

    class Wrapped:
        def schedule(self, t: Tensor) -> tuple[Tensor, Tensor]:
            return torch.ones_like(t), 0.05 * 1600**t

        def __call__(self, x: Tensor, t: Tensor) -> SimpleNamespace:
            return SimpleNamespace(mean=denoiser(x, self.schedule(t)[1]))

    def twist(denoised: Tensor, _: Tensor) -> Tensor:
        return -(batch.values.float() - batch.observation.read(denoised)).square().mean(1)

    theirs = TDSSampler(Wrapped(), twist, steps=STEPS, silent=True)  # type: ignore[arg-type]
    work = {
        "bare forward and backward pass": bare(denoiser),
        "GEM-TDS, mean-squared likelihood": ours("mse"),
        "azula's TDSSampler, the same likelihood": lambda: theirs(start),
        "GEM-TDS, covariance guidance, factors cached": ours("covariance"),
        "bare pass in float32": bare(single),
    }
    compiled = copy.deepcopy(denoiser)
    compiled.network.compile()
    start_up = seconds(bare(compiled), 1, warm_up=False)
    work[f"bare pass under torch.compile, after {start_up:.0f} s of start-up"] = bare(compiled)
    # Taking turns, in changing order, and comparing within a round keeps the machine's drift out of the ratios.
    runs, times = list(work.values()), torch.zeros(1 + ROUNDS, len(work))
    for number, row in enumerate(times):
        for index in torch.randperm(len(runs), generator=generator(number)).tolist():
            row[index] = seconds(runs[index], 1, warm_up=False)
    rows = [
        [name, 1e3 * own.median().item() / STEPS, str(mean_of((own / times[1:, 0]).tolist()))]
        for name, own in zip(work, times[1:].T, strict=True)
    ]
    return Table(f"One step with {PARTICLES} particles on Darcy", ["what", "ms", "times the bare pass"], rows)


if __name__ == "__main__":
    keep_freed_memory()
    publish("step", step_table())
    publish("solve", solve_table())
