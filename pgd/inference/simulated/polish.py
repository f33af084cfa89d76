"""A last correction of draws that miss the readings, through a simulator that has no gradient.

The guidance's regression is an average over the prior. One on a draw's own neighbours knows that draw's edges and
sensitivities, and costs a few dozen solves.
"""

from torch import Tensor

from pgd.diffusion.guidance.regression import Regression
from pgd.inference.simulated.joint import Joint
from pgd.inference.simulated.sensing import Sensing
from pgd.numerics import CaseNoise, TensorMap
from pgd.pdes import Fields

ROUGH_MISFIT = 1.5  # times the noise's variance; a draw below it is left as it is
POLISHING_STEPS = 3  # with one regression


def polished(
    sensing: Sensing,
    joint: Joint,
    denoise: TensorMap,
    level: float,
    x: Tensor,
    solved: Fields,
    solves: int,
    noise: CaseNoise,
) -> tuple[Tensor, Fields]:
    """The draws `x` and their `solved` fields, after at most `solves` for each.

    A draw's neighbours are that draw, noised to `level` and denoised. A step heads for the readings plus a draw of
    their noise, as the ensemble Kalman filter's does, and is kept if it lowers the misfit.
    """
    x, solved = x.clone(), {name: value.clone() for name, value in solved.items()}
    nearby, single = CaseNoise(noise.generators, solves - POLISHING_STEPS), CaseNoise(noise.generators, 1)
    for row, readings in enumerate(sensing.read(solved)):
        least = ((readings - sensing.values) / sensing.noise).square().mean()
        if not least > ROUGH_MISFIT:
            continue
        neighbours = denoise(x[row] + level * nearby.normal(x))
        around = sensing.read(sensing.solved(*joint.split(neighbours)))
        if (sound := around.isfinite().all(1)).sum() < len(sound) / 2:
            continue
        regression, goal = (
            Regression(neighbours[sound], around[sound], sensing.noise),
            sensing.values + sensing.noise * single.normal(around),
        )
        for _ in range(POLISHING_STEPS):
            trial = x[row] + regression(goal - readings + regression.bias)[1]
            fields = sensing.solved(*joint.split(trial))
            if not sensing.misfit(fields) < least:
                break
            x[row], readings, least = trial[0], sensing.read(fields)[0], sensing.misfit(fields)
            for name, value in fields.items():
                solved[name][row] = value[0]
            if least < ROUGH_MISFIT:
                break
    return x, solved
