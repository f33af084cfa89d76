"""The paper's prior as a model: an EDM denoiser of the joint fields. It has a method for every case."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from pgd.commands.model import Architecture
from pgd.commands.sampler import Asked, is_users
from pgd.diffusion.denoiser import Denoiser
from pgd.errors import require
from pgd.gaussian import Gaussian
from pgd.inference.candidates import UNTRIED
from pgd.inference.cases import Case
from pgd.inference.direct import SOLVER_JITTER, Direct, DirectThroughSolver, reads_through_solver
from pgd.inference.model import Background, Choice, Leeway
from pgd.inference.options import common_options, make_method, settle
from pgd.inference.presets import preset_for
from pgd.inference.prior import Prior
from pgd.pdes import Problem
from pgd.pdes.plateaus import Plateaus

UNMEASURED_SIZE = 2.0  # of a typical anomaly; about what the archives of air and sea temperature show


class Diffusion(Background):
    """The `denoiser` holds the Gaussian fit and the network. Training fills in the rest."""

    residual_scale = 1.0  # the RMS residual of inputs paired with another case's outputs
    plateaus: Plateaus = {}
    cases: float = math.inf  # that the Gaussian fit saw
    data_seed: int | None = None
    gaussian_inputs: bool | None = None  # whether the training cases' inputs passed for Gaussian, if that was tested
    parameter_quantiles: Mapping[str, Any] = {}  # evenly spaced, over the training cases, of each parameter
    held_out: Tensor | None = None  # validation cases `(case, C, ...)` in their own units, for trials
    network_kept = True  # false if it is missing, or lost to the Gaussian on held-out cases
    fitted = True  # false only for a converted network that came without a Gaussian fit
    published = ""  # a converted network's entry in conf/snapshots.yaml

    def __init__(self, denoiser: Denoiser, architecture: Architecture, **learned: Any) -> None:
        super().__init__()
        self.denoiser, self.architecture = denoiser, architecture
        vars(self).update(learned)

    def offer(self, prior: Prior, problem: Problem, case: Case | None, asked: Asked) -> Choice:
        preset, reason = preset_for(self, problem, case, asked)
        settings = settle(preset, problem, asked, self)
        if not settings.drawing_directly:
            doubtful = problem.has_residual and not problem.has_simulator and asked.leaves_the_choice
            # Only true cases can tell whether the residual helps: the prior's own draws do not obey it.
            if doubtful and self.held_out is None and not problem.parameter_shapes:
                reason += ", and no held-out cases to try the residual on; train with --problem for those"
            holder = UNTRIED if doubtful and self.held_out is not None and case and len(case.used) else ""
            return Choice(make_method(settings), settings, reason, holder=holder)
        options = common_options(settings)
        if settings.sampler == "auto" and reads_through_solver(prior, problem, case):
            options["jitter"] *= SOLVER_JITTER
            method = DirectThroughSolver(**options)
            return Choice(method, settings, f"{reason}, and the linear solver ties the readings to the inputs")
        return Choice(Direct(**options), settings, reason)

    def gaussian(self, case: Case | None) -> Gaussian:
        return Gaussian(torch.zeros_like(self.denoiser.fit.mean), self.denoiser.fit.covariance)

    def leeway(self, prior: Prior, name: str, case: Case) -> Leeway:
        return Leeway(UNMEASURED_SIZE if name in prior.units else None)

    def for_sampling(self, network: Any) -> Self:
        denoiser = self.denoiser.for_sampling()
        if is_users(network):
            require(not self.published, "A converted prior keeps its own network.")
            denoiser.learner.use_network(network)
        return copy.deepcopy(self, {id(self.denoiser): denoiser})
