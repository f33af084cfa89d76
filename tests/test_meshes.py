"""From finite elements to a posterior on their mesh, through the public calls."""

import numpy as np
import pytest
import xarray
import yaml
from helpers import predict, relative_error, train

import pgd
import pgd.compare
from benchmarks.plate import hot_plates
from pgd.errors import PgdError, PgdWarning

pytest.importorskip("skfem")
from examples import plate_with_hole  # noqa: E402

SPACING, NOISE = 0.0125, plate_with_hole.NOISE
MESH = plate_with_hole.make_mesh(SPACING)
TRUTHS = plate_with_hole.simulate(MESH, 4, seed=5)


@pytest.fixture(scope="module")
def plate(tmp_path_factory):
    """The example's folder and its result, with a fixed number of steps in place of its minute."""
    folder, main = tmp_path_factory.mktemp("plate"), pgd.train.main
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pgd.train, "main", lambda words: main([*words, "--trainer.max_steps", "700"]))
        patch.setattr("pgd.modal.trial.CASES", 16)
        return folder, plate_with_hole.main(folder, cases=300, spacing=SPACING, minutes=10)


@pytest.fixture(scope="module")
def prior(plate):
    return pgd.load_prior(plate[0] / "prior")


def read(truth, count, noise=NOISE):
    rng = np.random.default_rng(count)
    nodes = rng.choice(len(truth), count, replace=False)
    return {"x": MESH.p[0, nodes], "y": MESH.p[1, nodes], "T": truth[nodes] + rng.normal(0, noise, count)}, nodes


def test_the_example_recovers_the_peak_within_its_error_bar(plate):
    truth, mean, std = plate[1]
    assert abs(mean - truth) < 3 * std < 0.3 * (truth - plate_with_hole.AIR)


def test_particles_beat_kriging_and_their_intervals_hold(prior):
    errors, covered = [], []
    # With several answers open, a case's error may be a tenth of kriging's or twice it.
    for seed, truth in enumerate(plate_with_hole.simulate(MESH, 12, seed=5)):
        ours, kriged = (
            pgd.recover(prior, read(truth, 8)[0], noise=NOISE, seed=seed, direct=direct) for direct in (None, True)
        )
        errors.append(
            [np.linalg.norm(one.mean["T"] - truth) for one in (ours, kriged)] + [np.linalg.norm(ours.std["T"])]
        )
        covered.append(np.abs(ours.mean["T"] - truth) < 1.645 * ours.std["T"])
    assert (ours.method, kriged.method) == ("modal", "direct") and 0 < ours.ess.min() < 0.9
    error, of_kriging, std = np.mean(errors, 0)
    assert error < 0.6 * of_kriging and np.mean(covered) > 0.8 and std < 3 * error


def test_the_nearest_training_cases_widen_the_interval_of_a_peak_that_the_modes_round_off(tmp_path, monkeypatch):
    monkeypatch.setattr("pgd.modal.trial.CASES", 4)
    x, y = np.mgrid[:16, :16] / 15
    centres = np.random.default_rng(0).uniform(0.2, 0.8, (2, 412, 1, 1))
    plates = 50 * (1 + ((x - centres[0]) ** 2 + (y - centres[1]) ** 2) / 0.01) ** -1.5
    np.savez(tmp_path / "plates.npz", T=plates[:400])
    options = "--model.network", "none", "--model.modes", 12
    prior, held = pgd.load_prior(train(tmp_path / "plates.npz", tmp_path / "run", *options, steps=500)), []
    for truth in plates[400:]:
        table = {"x": x[1::3, 1::3].ravel(), "y": y[1::3, 1::3].ravel(), "T": truth[1::3, 1::3].ravel()}
        draws = pgd.recover(prior, table, noise=0, guidance="modal", particles=64, steps=16, quiet=True).samples["T"]
        held.append(np.quantile(draws.max((1, 2)), 0.05) < truth.max() < np.quantile(draws.max((1, 2)), 0.95))
    assert sum(held) >= 8


def test_the_stored_cases_come_from_all_of_an_ordered_sweep(tmp_path, monkeypatch):
    monkeypatch.setattr("pgd.modal.trial.CASES", 2)
    monkeypatch.setattr("pgd.modal.training.STORED_CASES", 10)
    np.savez(tmp_path / "sweep.npz", T=np.linspace(1, 9, 100)[:, None, None] * np.random.default_rng(0).random((6, 6)))
    run = train(tmp_path / "sweep.npz", tmp_path / "run", "--model.network", "none", "--model.modes", 1)
    loads = pgd.load_prior(run).parts["modal"].cases[:, 0]
    assert len(loads) == 10 and loads.min() < -1 and loads.max() > 1


@pytest.mark.parametrize("options", [{}, {"weighting": "none"}, {"draws": 2, "particles": 50}])
def test_exact_readings_are_met_by_every_draw(prior, options):
    readings, nodes = read(TRUTHS[0], 20, 0)
    posterior = pgd.recover(prior, readings, noise=0, **options)
    assert posterior.method == "modal" and np.abs(posterior.samples["T"][:, nodes] - readings["T"]).max() < 0.03
    assert np.delete(posterior.std["T"], nodes).mean() > 0.03


def test_a_case_unlike_the_training_cases_falls_back_and_says_so(prior):
    truth = plate_with_hole.AIR + (TRUTHS[0] - TRUTHS[1]) + (TRUTHS[2] - TRUTHS[3])
    with pytest.warns(PgdWarning, match="covariance was used in place of modal"):
        posterior = pgd.recover(prior, read(truth, 30)[0], noise=NOISE, guidance="modal")
    kriged = pgd.recover(prior, read(truth, 30)[0], noise=NOISE, direct=True)
    assert relative_error(posterior.mean["T"], kriged.mean["T"]) < 1e-3


def test_more_readings_than_it_won_with_go_to_the_covariance(prior, monkeypatch):
    monkeypatch.setattr(prior.parts["modal"], "most_readings", 8)
    assert [pgd.recover(prior, read(TRUTHS[0], count)[0]).method for count in (8, 9)] == ["modal", "direct"]


def test_noise_is_estimated_and_a_fault_is_set_aside(prior):
    readings, _ = read(TRUTHS[1], 60, 0.5)
    readings["T"][7] += 40
    with pytest.warns(PgdWarning, match="Set aside 1 reading"):
        posterior = pgd.recover(prior, readings)
    assert 0.3 < posterior.diagnostics["noise/T"] < 0.8 and np.abs(posterior.mean["T"] - TRUTHS[1]).mean() < 0.5


def test_commands_compare_and_write_on_the_mesh(plate, tmp_path, blank_panels):
    folder, _ = plate
    np.savez(tmp_path / "test.npz", points=MESH.p.T, triangles=MESH.t.T, T=TRUTHS[:3])
    predict(tmp_path / "one", "--prior", folder / "prior", "--sensors", folder / "sensors.csv", "--noise", NOISE)
    assert xarray.load_dataset(tmp_path / "one" / "predictions.nc")["T"].shape == (1, MESH.nvertices)
    shared = {"prior": str(folder / "prior"), "data": str(tmp_path / "test.npz"), "observed": 8, "noise": NOISE}
    (tmp_path / "grid.yaml").write_text(yaml.safe_dump(shared | {"direct": [False, True]}))
    pgd.compare.main(["--config", str(tmp_path / "grid.yaml"), "--out", str(tmp_path / "compared")])


class Doubling(pgd.Problem):
    """On whatever domain the data has."""

    inputs, outputs = ("q",), ("T",)

    def solve(self, fields, parameters):
        return {"T": 2 * fields["q"]}

    def residual(self, fields, parameters):
        return fields["T"] - 2 * fields["q"]


@pytest.mark.parametrize(("domain", "linear"), [("mesh", True), ("mask", False), ("mask", True)])
def test_a_users_problem_works_on_a_mesh_and_under_a_mask(tmp_path, monkeypatch, domain, linear):
    monkeypatch.setattr(Doubling, "linear", linear)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 8)] * 2, indexing="ij")).reshape(2, -1)
    points = MESH.p if domain == "mesh" else grid
    q = np.random.default_rng(0).normal(size=(25, 3)) @ [1 + 0 * points[0], *points / points.max(1, keepdims=True)]
    stored = {"points": MESH.p.T, "triangles": MESH.t.T, "q": q[1:]}
    if domain == "mask":
        q[:, -10:] = np.nan
        stored = {"q": q[1:].reshape(-1, 8, 8)}
    np.savez(tmp_path / "train.npz", **stored, T=2 * stored["q"])
    name, nodes = f"{__name__}.Doubling", [0, 7, 20, 45, 50]
    train(tmp_path / "train.npz", tmp_path / "run", "--problem", name)
    for field, factor in (("q", 1), ("T", 2)):
        readings = {"x": points[0, nodes], "y": points[1, nodes], field: factor * q[0, nodes]}
        posterior = pgd.recover(tmp_path / "run", readings, noise=0, problem=name, final_solve=True, direct=linear)
        error = posterior.mean["T"].ravel() - 2 * q[0]
        assert np.array_equal(np.isnan(error), np.isnan(q[0])) and np.nanmax(np.abs(error)) < 0.4
        # Readings of the output are kriged back in after the solve, which leaves it a little off the equation.
        assert posterior.diagnostics["residual_relative"] < (1e-4 if field == "q" else 0.3)


def test_a_grid_gets_modal_diffusion_too_and_its_file_holds_it(tmp_path, capsys):
    plates = hot_plates(201, 0, nodes=10, widths=(0.15, 0.2))
    np.savez(tmp_path / "plates.npz", T=plates[1:])
    train(tmp_path / "plates.npz", tmp_path / "run", "--model.network", "none", steps=300)
    assert "kept: modal diffusion" in capsys.readouterr().out
    x, y = np.indices((3, 3)).reshape(2, -1) * 3 + 1
    posterior = pgd.recover(tmp_path / "run", {"x": x / 9, "y": y / 9, "T": plates[0, x, y]}, noise=0.1)
    assert posterior.method == "modal" and relative_error(posterior.mean["T"] - 20, plates[0] - 20) < 0.25


def test_what_a_prior_or_a_mesh_cannot_do_is_refused(plate, tmp_path):
    with pytest.raises(PgdError, match="no modal diffusion"):
        pgd.recover("poisson", {"x": [0.5], "y": [0.5], "u": [0.0]}, guidance="modal")
    with pytest.raises(PgdError, match="needs a regular grid"):
        train(plate[0] / "train.npz", tmp_path, "--model.network", "ddpm++")
