"""The habits of Lightning's users: their own Trainer, checkpoints, fine-tuning, and samples of the prior."""

import lightning
import numpy as np
import pytest
import torch
from helpers import ROOT, predict, read, relative_error, stacked, train
from lightning.pytorch.callbacks import ModelCheckpoint
from matplotlib.figure import Figure

import pgd
from pgd.modules.prior import validation_losses
from pgd.reporting.fields import sample_panels

QUIET = dict(logger=False, enable_progress_bar=False, enable_model_summary=False)


def loss(prior, cases):
    return validation_losses(prior.denoiser, torch.stack(list(pgd.FieldDataset(cases))), 0).mean().item()


def test_a_users_trainer_gives_checkpoints_that_load_resume_and_predict(darcy, tmp_path, blank_panels):
    module, data = pgd.PriorModule(widths=[8, 16]), pgd.FieldDataModule(darcy / "train.h5", 8)
    saver = ModelCheckpoint(tmp_path, monitor="val/loss")
    lightning.Trainer(max_steps=30, val_check_interval=15, callbacks=[saver], **QUIET).fit(module, data)
    path, cases = saver.best_model_path, darcy / "test.h5"
    loaded = pgd.PriorModule.load_from_checkpoint(path)
    trained = loss(module.prior, cases)
    assert trained < 0.99 * loss(pgd.load_prior(darcy / "run/untrained.safetensors"), cases)
    # A prior's file holds its weights and modes in half precision.
    assert [loss(prior, cases) for prior in (loaded.prior, pgd.load_prior(path))] == pytest.approx(
        [trained] * 2, rel=1e-3
    )
    assert predict(tmp_path / "out", "--prior", path, "--data", cases, "--cases", 1, "--steps", 8)["rel_l2/u"] < 0.2
    trainer = lightning.Trainer(max_steps=32, enable_checkpointing=False, **QUIET)
    trainer.fit(loaded, data, ckpt_path=path)
    assert trainer.global_step == 32


def test_the_commands_checkpoint_is_its_prior_and_others_are_refused(darcy, tmp_path):
    stored, finished = (pgd.load_prior(darcy / "run" / name) for name in ("last.ckpt", "prior.safetensors"))
    assert loss(stored, darcy / "test.h5") == loss(finished, darcy / "test.h5")
    assert pgd.PriorModule.load_from_checkpoint(darcy / "run/last.ckpt").prior.fields == ("a", "u")
    torch.save({"state_dict": {}}, tmp_path / "other.ckpt")
    (tmp_path / "cut.ckpt").write_bytes((darcy / "run/last.ckpt").read_bytes()[:-500])
    for name, cause in (("other.ckpt", "holds no prior"), ("cut.ckpt", "truncated")):
        with pytest.raises(pgd.PgdError, match=cause):
            pgd.load_prior(tmp_path / name)
    with pytest.raises(pgd.PgdError, match="no option widht"):
        pgd.PriorModule(widht=[8])


def test_every_load_has_its_buffers_in_the_order_that_ranks_must_share(darcy):
    assert len({tuple(dict(pgd.load_prior(darcy / "run").denoiser.named_buffers())) for _ in range(3)}) == 1


def test_a_checkpoint_of_bounded_fields_keeps_their_bounds(tmp_path, monkeypatch):
    monkeypatch.setattr("pgd.jobs.training.run_stages", lambda prior, *_: prior)  # they come after the checkpoint
    np.savez(tmp_path / "d.npz", u=np.random.default_rng(0).standard_normal((30, 8, 8)).cumsum(1).clip(0) ** 2)
    run = train(tmp_path / "d.npz", tmp_path / "run", "--bounds", "u=0:", "--model.modes", 0, steps=1)
    draws = pgd.recover(run / "last.ckpt", {"x": 0, "y": 0, "u": 1.0}, noise=0, steps=4).samples["u"]
    assert draws.min() == 0 and draws.max() > 1


def test_fine_tuning_starts_from_the_prior(darcy, tmp_path):
    start, cases = pgd.load_prior(darcy / "run"), darcy / "test.h5"
    tuned = pgd.load_prior(train(cases, tmp_path / "few", "--prior", darcy / "run", steps=1))
    assert tuned.record["fine_tuned_from"] == start.sha256 and tuned.record["kept_gaussian_fit"]
    assert loss(start, cases) != loss(tuned, cases) == pytest.approx(loss(start, cases), rel=0.02)
    with pytest.raises(pgd.PgdError, match=r"needs --model.widths \[8, 16\]"):
        train(cases, tmp_path / "wide", "--prior", darcy / "run", "--model.widths", "[4]")
    with pytest.raises(pgd.PgdError, match="does not match the data"):
        train(cases, tmp_path / "other", "--prior", "poisson")


def test_fine_tuning_on_other_fields_fits_their_gaussian(darcy, tmp_path):
    a, u = stacked(pgd.FieldDataset(darcy / "train.h5"))[:, :60]
    np.savez(tmp_path / "d.npz", a=a, u=u + 1)
    module = pgd.PriorModule(darcy / "run", learning_rate=1e-9)
    trainer = lightning.Trainer(max_steps=1, enable_checkpointing=False, **QUIET)
    trainer.fit(module, pgd.FieldDataModule(pgd.FieldDataset(tmp_path / "d.npz", problem="none")))
    assert module.prior.fit.mean[1].mean() == pytest.approx(1, abs=0.02)
    weights = (prior.denoiser.network.parameters() for prior in (module.prior, pgd.load_prior(darcy / "run")))
    assert all(torch.allclose(*pair, atol=1e-6) for pair in zip(*weights, strict=True))


def test_no_sensors_give_samples_of_the_prior_beside_the_data(darcy, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(
        "pgd.jobs.prediction.sample_panels", lambda *given: figures.append(sample_panels(*given)) or figures[0]
    )
    predict(
        tmp_path,
        "--prior",
        darcy / "run",
        "--sensors",
        "none",
        "--data",
        darcy / "train.h5",
        "--draws",
        48,
        "--steps",
        16,
    )
    drawn, cases = read(tmp_path / "predictions.h5", "samples/u")[0], stacked(pgd.FieldDataset(darcy / "train.h5"))[1]
    assert relative_error(drawn.mean(0), cases.mean(0)) < 0.15 and relative_error(drawn.std(0), cases.std(0)) < 0.35
    assert {"u: sample 3", "u: data's case 0"} <= {axes.get_title() for axes in figures[0].axes}


@pytest.mark.parametrize(("name", "method"), [("3", "smc"), ("4/mesh", "modal"), ("4/rain", "direct")])
def test_each_kind_of_prior_can_be_sampled(name, method, tmp_path, monkeypatch):
    monkeypatch.setattr("pgd.jobs.prediction.sample_panels", lambda *_: Figure((1, 1)))
    predict(tmp_path, "--prior", ROOT / "tests/formats" / name / "train", "--sensors", "none", "--draws", 2)
    assert f'"method": "{method}"' in (tmp_path / "summary.json").read_text()


class Smooth(pgd.Problem):
    inputs, outputs = ("a",), ("u",)

    def residual(self, fields, parameters):
        return fields["u"].diff(dim=1)


def test_the_posterior_module_takes_names(darcy):
    module = pgd.PosteriorModule(darcy / "run", "forward", problem=f"{__name__}.Smooth")
    assert isinstance(module.problem, Smooth)
