"""Builds the parts of the SMC loop that the settings name."""

from pgd.methods.auto import Settings
from pgd.methods.batch import Batch
from pgd.sampling.bridge import Bridge
from pgd.sampling.covariance_guidance import CovarianceGuidance
from pgd.sampling.guidance import Guidance
from pgd.sampling.proposals import GuidedEuler, GuidedHeun, Proposal
from pgd.sampling.smc import SMC
from pgd.sampling.solver_guidance import SolverGuidance
from pgd.sampling.system import SensorSystem
from pgd.sampling.weighted_guidance import FixedStepGuidance, MeanSquaredGuidance
from pgd.sampling.weights import Weighting

LATE_SHARE, WHITENING_POWER = 0.8, 0.25


def make_smc(settings: Settings, batch: Batch) -> SMC:
    proposals: dict[str, Proposal] = {
        "ancestral": GuidedEuler(settings.spread),
        "bridge": Bridge(),
        "gem": GuidedEuler(),
        "heun": GuidedHeun(settings.churn),
    }
    weightings = {"none": None, "tds": Weighting(corrected=True), "pbs": Weighting(settings.tempering)}
    limit = 300 * max(1.0, batch.values.abs().max().item())
    spiky = tuple(batch.fit.two_valued) if settings.guidance in ("step", "whitened") else ()
    proposal, weighting = proposals[settings.proposal], weightings[settings.weighting]
    return SMC(proposal, weighting, settings.resampling, settings.ess_threshold, limit, spiky)


def make_guidance(
    settings: Settings, batch: Batch, system: SensorSystem, levels: list[float], residual_scale: float
) -> Guidance:
    if settings.guidance == "none":
        return Guidance()
    if settings.guidance == "solver":
        return SolverGuidance(
            system,
            batch.values,
            settings.sigma_min,
            solver=batch.solved,
            local_spread=batch.fit.local_spread,
            iterations=settings.krylov,
        )
    if settings.guidance in ("covariance", "jacobian"):
        return CovarianceGuidance(system, batch.values, settings.sigma_min, settings.guidance == "jacobian")

    inputs = int((batch.sensors.channel < len(batch.problem.inputs)).sum())
    sides = (
        (slice(0, inputs), settings.coefficient_weight),
        (slice(inputs, len(batch.sensors)), settings.solution_weight),
    )
    terms = [(side, weight) for side, weight in sides if side.stop > side.start]
    residual = (lambda x, cases: batch.residual(x, cases) / residual_scale) if batch.problem.has_residual else None
    likelihood = (batch.sensors, batch.values, terms, residual, settings.residual_weight)
    if settings.guidance == "mse":
        return MeanSquaredGuidance(*likelihood)
    whitener = system.whitener(WHITENING_POWER) if settings.guidance == "whitened" else None
    # The gradient of an RMS misfit moves a smooth field by 1 / nodes at each node. With this reach the whole
    # path moves it equally far at any resolution, number of readings and number of steps.
    reach = 10 * batch.fit.mean.numel() / settings.steps
    return FixedStepGuidance(*likelihood, whitener, levels[int(LATE_SHARE * settings.steps)], reach)
