"""Heat in a plate with a cooled hole, by finite elements: train, place eight sensors, and recover the peak temperature.

A heater of any place, size and power warms a steel plate, 20 x 10 cm and 3 mm thick. The plate loses heat to the air,
and to water in the hole: `-k d laplace(T) + h (T - air) = q`. Needs `pip install scikit-fem`.

    python examples/plate_with_hole.py runs/plate
"""

import argparse
from pathlib import Path

import numpy as np
import skfem
from scipy.spatial import Delaunay
from skfem.models.poisson import laplace, mass

import pgd
import pgd.train

SIZE, HOLE, RADIUS = np.array([0.2, 0.1]), np.array([0.12, 0.05]), 0.02
CONDUCTANCE, AIR, WATER, WATER_TRANSFER = 45 * 0.003, 20.0, 15.0, 500 * 0.003
NOISE = 0.2
"""Of the thermocouples, in K."""


def make_mesh(spacing: float) -> skfem.MeshTri:
    axes = (np.linspace(0, side, round(side / spacing) + 1) for side in SIZE)
    lattice = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    angles = np.linspace(0, 2 * np.pi, round(2 * np.pi * RADIUS / spacing), endpoint=False)
    rim = HOLE + RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([lattice[np.linalg.norm(lattice - HOLE, axis=1) > RADIUS + spacing / 2], rim])
    triangles = Delaunay(points).simplices
    in_hole = (triangles >= len(points) - len(rim)).all(1)
    return skfem.MeshTri(points.T.copy(), triangles[~in_hole].T.copy())


def simulate(mesh: skfem.MeshTri, cases: int, seed: int) -> np.ndarray:
    """Temperatures in degC, `(case, node)`."""
    rng, element = np.random.default_rng(seed), skfem.ElementTriP1()
    plate = skfem.Basis(mesh, element)
    rim = plate.boundary(lambda x: np.linalg.norm(x.T - HOLE, axis=1) < 1.1 * RADIUS)
    conduction, area = CONDUCTANCE * laplace.assemble(plate), mass.assemble(plate)
    cooling, ones = WATER_TRANSFER * mass.assemble(rim), np.ones(mesh.nvertices)
    places = mesh.p.T[np.linalg.norm(mesh.p.T - HOLE, axis=1) > 1.5 * RADIUS]
    temperatures = []
    for place in rng.choice(places, cases) + rng.normal(0, 0.002, (cases, 2)):
        width, watts, air_transfer = rng.uniform(0.012, 0.02), rng.uniform(10, 30), rng.uniform(30, 60)
        heating = area @ np.exp(-((mesh.p.T - place) ** 2).sum(1) / (2 * width**2))
        load = watts * heating / heating.sum() + (air_transfer * AIR * area + WATER * cooling) @ ones
        temperatures.append(skfem.solve(conduction + air_transfer * area + cooling, load))
    return np.array(temperatures, np.float32)


def draw(mesh: skfem.MeshTri, truth: np.ndarray, posterior: pgd.Posterior, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((11, 2.3), layout="constrained")
    panels = {"Truth": truth, "Mean, from 8 sensors": posterior.mean["T"], "Standard deviation": posterior.std["T"]}
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        style = {"cmap": "viridis"} if title.startswith("Standard") else {"cmap": "inferno", "clim": (AIR, truth.max())}
        figure.colorbar(axes.tripcolor(*mesh.p, mesh.t.T, values, shading="gouraud", **style), label="°C", shrink=0.8)
        axes.plot(*posterior.readings.points.T, "wo", markeredgecolor="k", clip_on=False)
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def main(folder: Path, cases: int = 500, spacing: float = 0.004, minutes: float = 1.0) -> tuple[float, float, float]:
    """Returns the true peak temperature of a new case, and the mean and standard deviation of the recovered one."""
    mesh, data, prior = make_mesh(spacing), folder / "train.npz", folder / "prior"
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(data, points=mesh.p.T, triangles=mesh.t.T, T=simulate(mesh, cases, seed=0))
    pgd.train.main(["--data", str(data), "--out", str(prior), "--minutes", str(minutes), "--overwrite"])

    sites = pgd.place_sensors(prior, 8, noise=NOISE).sites
    truth = simulate(mesh, 1, seed=1)[0]
    at_sites = skfem.Basis(mesh, skfem.ElementTriP1()).probes(sites[["x", "y"]].to_numpy().T) @ truth
    readings = sites.assign(value=at_sites + np.random.default_rng(2).normal(0, NOISE, len(sites)))
    readings.to_csv(folder / "sensors.csv", index=False)

    posterior = pgd.recover(prior, readings, noise=NOISE)
    peaks = posterior.samples["T"].max(1)
    print(f"peak temperature: {peaks.mean():.1f} +- {peaks.std():.1f} degC")
    print(f"the truth is {truth.max():.1f}, and the hottest sensor reads {readings.value.max():.1f}")
    draw(mesh, truth, posterior, folder / "plate_with_hole.png")
    return truth.max(), peaks.mean(), peaks.std()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", default=Path("runs/plate"))
    parser.add_argument("--cases", type=int, default=500, help="Simulations to train on.")
    parser.add_argument("--spacing", type=float, default=0.004, help="Of the mesh, in metres.")
    parser.add_argument("--minutes", type=float, default=1.0, help="Of training.")
    main(**vars(parser.parse_args()))
