import numpy as np
import pytest
import xarray
from helpers import generate, read

from data_gen.random_fields import cosine_field, periodic_field
from pgd import FieldDataset, PgdError


def test_random_fields_have_the_benchmarks_size():
    rng = np.random.default_rng(0)
    cosine = [cosine_field(rng, (32, 32), smoothness=2, inverse_length=3) for _ in range(600)]
    periodic = [periodic_field(rng, (32, 32), smoothness=2.5, inverse_length=7) for _ in range(600)]
    assert [np.std(cosine), np.std(periodic)] == pytest.approx([0.29, 0.26], abs=0.012)


@pytest.mark.parametrize(("name", "field"), [("darcy", "u"), ("rd3", "z"), ("ns-bounded", "vy")])
def test_a_case_depends_only_on_the_seed_and_its_index(tmp_path, name, field):
    whole = read(generate(name, tmp_path / "whole.h5", 11, 24), field)
    assert np.array_equal(read(generate(name, tmp_path / "few.h5", 3, 24), field), whole[:3])
    assert not np.allclose(read(generate(name, tmp_path / "other.h5", 3, 24, seed=1), field), whole[:3])
    for shard in range(2):
        generate(name, tmp_path / "shards" / f"{shard}.h5", 11, 24, "--shards", 2, "--shard", shard)
    shards = FieldDataset(tmp_path / "shards")
    assert np.array_equal(shards.head(11)[0][field], whole)


def test_dataset_opens_in_xarray(tmp_path):
    path = generate("rd3", tmp_path / "rd3.h5", 3, 16, "--snapshots", "--constants.final_snapshot", 5, seed=4)
    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        assert tree["u"].dims == ("case", "x", "y") and tree["u"].dtype == np.float32
        assert tree["x"][1] == 0.5 and (tree.attrs["problem"], tree.attrs["seed"]) == ("rd3", 4)
        assert tree["parameters/competition"].shape == (3, 3, 3)
        assert np.array_equal(tree["snapshots/u"].sel(time=0.5), tree["u"])
    assert FieldDataset(path).problem.duration == 0.5


def test_a_dataset_is_replaced_only_on_request(tmp_path):
    path = generate("poisson", tmp_path / "data.h5", 2, 8)
    before = path.read_bytes()
    for options in ([], ["--resume"]):
        with pytest.raises(PgdError, match="--overwrite"):
            generate("poisson", path, 3, 8, *options)
    generate("poisson", path, 2, 8, "--resume")
    assert path.read_bytes() == before
    assert len(read(generate("poisson", path, 3, 8, "--overwrite"), "u")) == 3


def test_shards_with_the_same_cases_are_refused(tmp_path):
    with pytest.raises(PgdError, match="same cases"):
        FieldDataset([generate("poisson", tmp_path / f"{name}.h5", 2, 8) for name in "ab"])
