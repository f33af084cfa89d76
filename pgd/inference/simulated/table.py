"""What the denoiser gets wrong at each noise level, and what that does to the simulator's results.

It is found once for a prior, from its own draws, and serves any sensors. The latest is kept for later calls.
"""

import math
from collections.abc import Hashable

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from pgd.diffusion import SMC, Denoise, Guidance, GuidedModel
from pgd.diffusion.guidance.regression import Regression
from pgd.diffusion.proposals import GuidedEuler
from pgd.inference.limits import check_memory
from pgd.inference.simulated.joint import Joint
from pgd.inference.simulated.sensing import Sensing
from pgd.numerics import CaseNoise, generator
from pgd.pdes import Fields

DRAWS = (128, 320)  # the least and the most; the regression's error falls with their number
LEVELS = 20  # at most; steps in between take the nearest one's regression
COPIES = 3  # of each level's draws that are held: estimates, solutions and errors
CHECKED = 2  # draws that are solved again, to see that the simulator is the same
VALUES = 2**22  # of all draws at one level, which bounds the memory on a large grid


class Table:
    """`draws` of the prior `(n, d + K)`, and the `estimates` that the denoiser gave on the way, by noise level."""

    def __init__(self, denoise: Denoise, joint: Joint, levels: list[float], chunk: int) -> None:
        self.joint, fit = joint, joint.fit
        count, self.levels = min(max(DRAWS[0], VALUES // fit.mean.numel()), DRAWS[1]), levels[:-1]
        kept = np.unique(np.linspace(0, len(self.levels) - 1, LEVELS).round().astype(int))
        noise, levels = CaseNoise([generator(0, 0, 2)], count), [*(levels[index] for index in kept), 0.0]
        needed = COPIES * len(kept) * count * fit.mean.nbytes
        check_memory(needed, "Guidance by the simulator", "Lower --steps, or pass --guidance covariance")
        estimates: dict[float, list[Tensor]] = {level: [] for level in levels[:-1]}

        def recorded(x: Tensor, sigma: float) -> Tensor:
            estimates[sigma].append(denoise(x, sigma))
            return estimates[sigma][-1]

        start = joint.noisy(noise.normal(joint.row), levels[0])
        model = GuidedModel(recorded, Guidance(), noise.cases, chunk)
        self.draws = SMC(GuidedEuler(0.5)).run(model, start, levels, noise).draw(noise)
        self.estimates = {level: torch.cat(parts) for level, parts in estimates.items()}
        self.solves = 0
        self._solved: dict[float, Fields] = {}
        self._regressions: tuple[Hashable, dict[float, Regression]] = None, {}

    def regressions(self, sensing: Sensing) -> dict[float, Regression]:
        """For one case's sensors. They are kept for later cases with the same ones."""
        clean = self.readings(sensing)
        key = clean.nan_to_num().cpu().numpy().tobytes(), sensing.noise.cpu().numpy().tobytes()
        if self._regressions[0] == key:
            return self._regressions[1]
        regressions = {}
        # The lowest level's estimates are the draws themselves, so the level above speaks for it.
        levels = list(self.estimates)
        for level, source in zip(levels, [*levels[:-1], levels[-2]], strict=True):
            misses = clean - sensing.read(self._solved[source])
            solved = misses.isfinite().all(1)
            errors = (self.draws - self.estimates[source])[solved]
            regressions[level] = Regression(errors, misses[solved], sensing.noise)
        regressions = {s: regressions[min(levels, key=lambda kept: abs(math.log(kept / s)))] for s in self.levels}
        self._regressions = key, regressions
        return regressions

    def solve(self, sensing: Sensing) -> int:
        """Unless it holds this very simulator's results already. Returns the number of solves that it took."""
        if self._solved and self._repeats(sensing):
            return sensing.simulator.solves
        self._solved = {}
        states = {0.0: self.draws, **dict(list(self.estimates.items())[:-1])}
        progress = tqdm(states.items(), "solving draws of the prior", unit=" levels", delay=5, leave=False)
        self._solved = {level: sensing.solved(*self.joint.split(x), estimate=level > 0) for level, x in progress}
        self.solves = sensing.simulator.solves
        return self.solves

    def readings(self, sensing: Sensing) -> Tensor:
        """What the sensors read of each draw, `(n, M)`."""
        return sensing.read(self._solved[0])

    def _repeats(self, sensing: Sensing) -> bool:
        then = self._solved[0]
        rows = (
            torch.stack([value.flatten(1).isfinite().all(1) for value in then.values()]).all(0).nonzero()[:CHECKED, 0]
        )
        now = sensing.solved(*self.joint.split(self.draws[rows]))
        same_shapes = now.keys() == then.keys() and all(now[name].shape == then[name][rows].shape for name in now)
        return same_shapes and not any((now[name] - then[name][rows]).norm() > 1e-4 * now[name].norm() for name in now)
