"""The sampler's speed, as ratios in one run: against azula's TDS and the bare denoiser."""

import argparse
import copy
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from azula.guidance.tds import TDSSampler
from torch import Tensor

import pgd
from benchmarks.common import fresh_cases, publish, seconds
from pgd.commands.cli import keep_freed_memory
from pgd.commands.model import Architecture
from pgd.diffusion.denoiser import Denoiser
from pgd.diffusion.schedule import noise_levels
from pgd.inference.batch import Batch
from pgd.inference.recovery import Recovery
from pgd.numerics.precision import fast_bfloat16
from pgd.numerics.randomness import CaseNoise, generator
from pgd.reporting.summary import mean_of
from pgd.reporting.tables import Table

REFERENCE_STEPS = 2000  # the paper's
PARTICLES = 4  # likewise
STEPS = 20  # enough for the work before the first to count little
ROUNDS = 12  # which give a ratio to about one percent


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


def step_table(variants: bool) -> Table:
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
    }
    if variants:
        compiled = copy.deepcopy(denoiser)
        compiled.network.compile()
        start_up = seconds(bare(compiled), 1, warm_up=False)
        work["bare pass in float32"] = bare(single)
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", action="store_true", help="add float32, torch.compile and the paper's set-up")
    given = parser.parse_args()
    keep_freed_memory()
    publish("step", step_table(given.variants))
    if given.variants:
        print(f"One draw of the paper's set-up, extrapolated from two steps: {reference_seconds():,.0f} s")
