"""The README's picture, of the first test case of the leaks: `python -m benchmarks.simulator_picture`."""

from matplotlib.figure import Figure

import pgd
from benchmarks.simulators import SOLVES, Trial


def main() -> None:
    trial = Trial("leaks", 24, seed=2)
    x, y = trial.problem.grid.positions().numpy()[trial.entries].T
    table = {"x": x, "y": y, trial.read: trial.values[0]}
    one, many = (
        pgd.recover(trial.prior, table, problem=trial.problem, noise=trial.problem.NOISE, solves=SOLVES, **options)
        for options in ({"particles": 1, "steps": 335}, {})
    )
    maps = {"one particle, 335 steps": one.mean["q"], "16 particles, 20 steps": many.mean["q"]}
    maps["the truth, and the sensors"] = trial.truth[0]
    figure = Figure((11, 2.9), layout="constrained")
    *panels, last = figure.subplots(1, 4)
    for axes, (title, field) in zip(panels, maps.items(), strict=True):
        axes.imshow(field.T, origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=trial.truth[0].max(), cmap="magma")
        axes.set(title=title, xticks=[], yticks=[])
    panels[-1].plot(x, y, "w+")
    last.plot(range(1, many.ess.shape[1] + 1), many.ess.mean(0), marker=".")
    last.set(title="ESS of the 16 particles", xlabel="step", ylim=(0, 1), xticks=[1, 5, 10, 15, 20])
    figure.savefig("docs/images/particles.png", dpi=90)


if __name__ == "__main__":
    main()
