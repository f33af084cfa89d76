import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import torch
import xarray
from helpers import ROOT, predict, read, relative_error, solved_cases, stacked, train
from scipy.interpolate import RegularGridInterpolator

from pgd import FieldDataset, PgdError, PgdWarning
from pgd.pdes import built_in

A, U = np.random.default_rng(0).standard_normal((2, 5, 9, 7)).astype(np.float32)
NEURAL_OPERATOR = ROOT.parent / "shared" / "data"


def save_matlab(path, version, **arrays):
    if version == 5:
        scipy.io.savemat(path, arrays)
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in arrays.items():
                file.create_dataset(name, data=np.asarray(array).T, compression="gzip").attrs["MATLAB_class"] = (
                    b"double"
                )
    return path


@pytest.mark.parametrize("version", [5, 7.3])
@pytest.mark.parametrize(("name", "key"), [("poisson", "phi_data"), ("helmholtz", "psi_data")])
def test_diffusionpde_sources(tmp_path, version, name, key):
    fields, _ = solved_cases(built_in(name, (12, 12)))
    dataset = FieldDataset(
        save_matlab(tmp_path / "d.mat", version, f_data=fields["a"].numpy(), **{key: fields["u"].numpy()})
    )
    assert dataset.problem.name == name and np.array_equal(stacked(dataset), [fields["a"], fields["u"]])


@pytest.mark.parametrize("version", [5, 7.3])
@pytest.mark.parametrize("keys", [("thresh_a_data", "thresh_p_data"), ("coeff", "sol")])
def test_darcy_at_cell_centres_is_moved_to_the_nodes(tmp_path, version, keys):
    fields, _ = solved_cases(built_in("darcy", (32, 32)))
    nodes, centres = np.linspace(0, 1, 32), (np.arange(32) + 0.5) / 32
    points = np.stack(np.meshgrid(centres, centres, indexing="ij"), -1)
    u = np.stack([RegularGridInterpolator((nodes, nodes), case.double().numpy())(points) for case in fields["u"]])
    dataset = FieldDataset(save_matlab(tmp_path / "d.mat", version, **{keys[0]: fields["a"].numpy(), keys[1]: u}))
    assert dataset.problem.name == "darcy"
    assert (
        relative_error(stacked(dataset)[1], fields["u"].numpy()) < 0.01 < 0.3 * relative_error(u, fields["u"].numpy())
    )


@pytest.mark.parametrize("version", [5, 7.3])
def test_navier_stokes_takes_the_snapshot_at_time_one(tmp_path, version):
    fields, _ = solved_cases(built_in("ns", (16, 16)))
    history = np.stack([0 * fields["w"], fields["w"], 2 * fields["w"]], -1)
    dataset = FieldDataset(
        save_matlab(tmp_path / "d.mat", version, a=fields["w0"].numpy(), u=history, t=[[0.5, 1.0, 1.5]])
    )
    assert dataset.problem.name == "ns" and np.array_equal(stacked(dataset), [fields["w0"], fields["w"]])


def test_a_known_layout_that_breaks_its_equation_gets_no_physics(tmp_path):
    with pytest.warns(PgdWarning, match="off its equation"):
        assert not FieldDataset(save_matlab(tmp_path / "d.mat", 5, f_data=A, phi_data=U)).problem.has_residual


def pdebench(path):
    with h5py.File(path, "w") as file:
        file.update(
            {
                "nu": A,
                "tensor": U[:, None],
                "x-coordinate": (np.arange(9) + 0.5) / 9,
                "y-coordinate": (np.arange(7) + 0.5) / 7,
            }
        )


def netcdf(path):
    """Stored (case, y, x) with y falling."""
    variables = {
        name: (("case", "y", "x"), array.transpose(0, 2, 1)[:, ::-1]) for name, array in {"a": A, "u": U}.items()
    }
    xarray.Dataset(variables, {"x": 2 + np.arange(9.0), "y": np.linspace(3, 0, 7)}).to_netcdf(path, engine="h5netcdf")


WRITERS = {
    "neuraloperator.pt": lambda path: torch.save({"x": torch.tensor(A), "y": torch.tensor(U)}, path),
    "channels.pt": lambda path: torch.save({"x": torch.tensor(A[:, None]), "y": torch.tensor(U[:, None])}, path),
    "pdebench.hdf5": pdebench,
    "plain.npz": lambda path: np.savez(path, a=A, u=np.asfortranarray(U), note="text"),
    "compressed.npz": lambda path: np.savez_compressed(path, a=A, u=U),
    "first.npy": lambda path: np.save(path, np.stack([A, U], 1)),
    "last.npy": lambda path: np.save(path, np.stack([A, U], -1)),
    "netcdf.nc": netcdf,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_layout_gives_the_same_fields(tmp_path, name):
    WRITERS[name](tmp_path / name)
    dataset = pickle.loads(pickle.dumps(FieldDataset(tmp_path / name)))
    assert (dataset.problem.inputs, dataset.problem.outputs) == (("a",), ("u",)) and not dataset.problem.has_residual
    assert np.array_equal(stacked(dataset), [A, U])
    if name == "netcdf.nc":
        assert (dataset.problem.grid.origin, dataset.problem.grid.size) == ((2, 0), (8, 3))


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_named(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-700])
    with pytest.raises(PgdError, match=f"{name} is truncated"):
        FieldDataset(path)


def test_packed_netcdf_is_unpacked_and_its_gaps_are_found(tmp_path):
    gappy = U.copy()
    gappy[3, 0, 0] = np.nan
    encoding = {"u": {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 1.0, "_FillValue": -9999}}
    xarray.Dataset({"u": (("case", "x", "y"), gappy)}).to_netcdf(
        tmp_path / "d.nc", engine="h5netcdf", encoding=encoding
    )
    dataset = FieldDataset(tmp_path / "d.nc")
    assert np.allclose(dataset[0][0], U[0], atol=1e-3)
    with pytest.raises(PgdError, match="NaN.*case 3"):
        dataset[3]


def test_fields_map_any_arrays(tmp_path):
    np.savez(tmp_path / "d.npz", history=np.stack([A, 0 * A, U], -1), perm=A)
    with pytest.raises(PgdError, match=r"history\[-1\]"):
        FieldDataset(tmp_path / "d.npz")
    dataset = FieldDataset(tmp_path / "d.npz", "k=perm,p=history[-1]")
    assert dataset.problem.fields == ("k", "p") and np.array_equal(stacked(dataset), [A, U])


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_torch_file_runs_no_code(tmp_path):
    torch.save({"x": torch.tensor(A), "y": Touches(tmp_path / "touched")}, tmp_path / "d.pt")
    with pytest.raises(PgdError, match="not safe"):
        FieldDataset(tmp_path / "d.pt")
    assert not (tmp_path / "touched").exists()


def test_a_dataset_larger_than_memory_is_read_case_by_case(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("u", (10**7, 128, 128), "f4", chunks=(1, 128, 128))[-1] = 3
    tracemalloc.start()
    last = FieldDataset(tmp_path / "huge.h5")[10**7 - 1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert last.mean() == 3 and peak < 1e7


def test_an_odd_grid_with_a_constant_channel_and_no_equation(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fields, _ = solved_cases(built_in("poisson", (85, 37)), 8)
    mixing = np.random.default_rng(0).standard_normal((103, 8))
    a, u = (np.tensordot(mixing, fields[name], 1) for name in "au")
    for name, cases in (("train.npz", slice(100)), ("test.npz", slice(100, None))):
        np.savez(name, a=a[cases], depth=np.full_like(a[cases], 2.5), u=u[cases])
    train("train.npz", tmp_path / "runs/train/own")
    assert predict(tmp_path / "out", "--data", "test.npz", "--steps", 20, "--draws", 2)["rel_l2/u"] < 0.1
    assert (read(tmp_path / "out/predictions.h5", "samples/depth") == 2.5).all()
    assert "no physics was used" in capsys.readouterr().out


@pytest.mark.skipif(not NEURAL_OPERATOR.is_dir(), reason="needs NeuralOperator's Darcy files")
def test_neuraloperator_darcy_as_published(tmp_path, blank_panels):
    prior = train(NEURAL_OPERATOR / "darcy_train_16.pt", tmp_path / "run")
    options = [
        "--data",
        NEURAL_OPERATOR / "darcy_test_16.pt",
        "--prior",
        prior,
        "--observed",
        64,
        "--sampler",
        "gaussian",
    ]
    assert predict(tmp_path / "out", *options)["rel_l2/u"] < 0.32
