import pytest
import torch
from helpers import generate, predict, train, wandb_runs, words

import pgd.train
from pgd import FieldDataset, Grid, PgdError, load_prior
from pgd.commands.model import Architecture
from pgd.diffusion.denoiser import Denoiser
from pgd.diffusion.muon import MuonAdam, orthogonalise
from pgd.diffusion.networks.ddpm import DDPMUNet
from pgd.diffusion.networks.layers import Conv
from pgd.errors import DivergenceError
from pgd.gaussian.fit import GaussianFit
from pgd.gaussian.spectral import SpectralCovariance
from pgd.modules.untrained import BRIEF_WIDTHS
from pgd.numerics.randomness import generator


def test_with_white_covariance_the_preconditioning_is_edms():
    eye, ones = torch.eye(4)[None], torch.ones(1, 4, 4)
    tail = ones.clone()
    tail[0, 0, 0] = 0
    dense = {"dense_index": torch.tensor([0]), "dense_vectors": torch.ones(1, 1), "dense_variance": torch.ones(1)}
    covariance = SpectralCovariance(basis_x=eye, basis_y=eye, tail_variance=tail, **dense)
    denoiser = Denoiser(
        GaussianFit(covariance, 0 * ones, torch.ones(1), torch.zeros(1, 2), ones > 0),
        Grid((4, 4)),
        Architecture(widths=[4]),
    )
    x, sigma = torch.randn(2, 1, 4, 4, generator=generator(0)), torch.tensor([0.5, 3.0])
    assert torch.allclose(denoiser(x, sigma), x / (1 + sigma.view(2, 1, 1, 1) ** 2))
    assert torch.allclose(denoiser.output_scale(sigma).flatten(), sigma / (1 + sigma**2).sqrt())


@pytest.mark.parametrize("periodic", [(True, True), (True, False)])
def test_wrapped_convolution_matches_torchs_padding(periodic):
    conv, x = Conv(2, 3, periodic), torch.randn(2, 2, 5, 6, generator=generator(0), requires_grad=True)
    padded = torch.nn.functional.pad(x, (0, 0, 1, 1), "circular")
    padded = torch.nn.functional.pad(padded, (1, 1, 0, 0), "circular" if periodic[1] else "constant")
    outputs = conv(x), torch.nn.functional.conv2d(padded, conv.weight, conv.bias)
    assert torch.allclose(*outputs, atol=1e-6)
    assert torch.allclose(*(torch.autograd.grad(output.square().sum(), x)[0] for output in outputs), atol=1e-5)


def test_orthogonalise_is_the_quintic_of_each_singular_value():
    matrices = torch.randn(3, 8, 72, generator=generator(0)) * torch.logspace(0, -4, 8)[:, None]
    left, values, right = torch.linalg.svd(matrices.double(), full_matrices=False)
    values = values / values.norm(dim=1, keepdim=True)
    for _ in range(5):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    assert torch.allclose(orthogonalise(matrices).double(), left * values[:, None] @ right, atol=1e-3)


def test_orthogonalise_flattens_the_singular_values():
    values = torch.linalg.svdvals(
        orthogonalise(torch.randn(40, 16, generator=generator(0)) * torch.logspace(0, 1.5, 16))
    )
    assert values.min() > 0.6 and values.max() < 1.25


@pytest.mark.parametrize(("scale", "resumed"), [(1e-3, False), (1e3, False), (1.0, True)])
def test_one_huge_gradient_does_not_steer_the_steps_that_follow(scale, resumed):
    layer = torch.nn.Conv2d(4, 4, 3)
    usual, stray = (
        [scale * size * torch.randn(weight.shape, generator=generator(seed)) for weight in layer.parameters()]
        for seed, size in ((0, 1), (1, 1000))
    )
    optimiser = MuonAdam(layer, 1e-3)

    def last_move(gradients, steps):
        for _ in range(steps):
            before = [weight.detach().clone() for weight in layer.parameters()]
            for weight, gradient in zip(layer.parameters(), gradients, strict=True):
                weight.grad = gradient.clone()
            optimiser.step()
        return [weight.detach() - old for weight, old in zip(layer.parameters(), before, strict=True)]

    undisturbed = last_move(usual, 50)
    if resumed:
        state, optimiser = optimiser.state_dict(), MuonAdam(layer, 1e-3)
        optimiser.load_state_dict(state)
    last_move(stray, 1)
    for move, expected in zip(last_move(usual, 15), undisturbed, strict=True):
        assert (move - expected).norm() < 0.3 * expected.norm()


def test_ddpm_preset_has_the_papers_size():
    with torch.device("meta"):
        assert 50e6 < sum(weight.numel() for weight in DDPMUNet(2, 2, Grid((128, 128))).parameters()) < 58e6


def test_training_beats_the_gaussian_fit_on_unseen_cases(darcy):
    trained, untrained = (load_prior(darcy / "run" / f"{name}.safetensors") for name in ("prior", "untrained"))
    clean = trained.fit.normalise(torch.stack(list(FieldDataset(darcy / "test.h5"))))
    noise, sigma = torch.randn(clean.shape, generator=generator(0)), torch.tensor([2.0])
    assert (
        trained.denoiser.loss(clean, sigma, noise).mean() < 0.95 * untrained.denoiser.loss(clean, sigma, noise).mean()
    )
    assert trained.training["steps"] == 60 and trained.fit.two_valued == {0: (3.0, 12.0)}


@pytest.mark.parametrize("options", [["--model.preconditioning", "edm"], ["--model.network", "ddpm++"]])
def test_other_denoisers_train_and_predict(darcy, tmp_path, options, blank_panels):
    prior = train(darcy / "train.h5", tmp_path / "run", *options)
    options = ["--data", darcy / "test.h5", "--prior", prior, "--cases", 4, "--steps", 8, "--draws", 2]
    guided, blind = (predict(tmp_path / name, *options, "--guidance", name) for name in ("covariance", "none"))
    assert guided["denoiser_calls"] and guided["rel_l2/u"] < 0.75 * blind["rel_l2/u"]


def test_the_time_budget_ends_training(darcy, tmp_path):
    training = load_prior(train(darcy / "train.h5", tmp_path, "--minutes", 0.01, steps=-1)).training
    assert training["seconds"] >= 0.6 and training["steps"] > 0


@pytest.mark.parametrize(
    ("options", "narrow"), [(["--minutes", 1e-4], True), (["--minutes", 1e-4, "--trainer.max_steps", 1], False)]
)
def test_a_brief_budget_of_time_gets_the_narrow_network(darcy, tmp_path, monkeypatch, options, narrow):
    monkeypatch.setattr("pgd.modules.untrained.SMALL_GRID", 0)
    pgd.train.main(words("--data", darcy / "test.h5", "--out", tmp_path, *options))
    assert load_prior(tmp_path).architecture.widths == (list(BRIEF_WIDTHS) if narrow else None)
    monkeypatch.undo()  # a wide network stays wide when it is fine-tuned on a small grid
    pgd.train.main(words("--data", darcy / "test.h5", "--prior", tmp_path, "--out", tmp_path / "on", "--minutes", 1e-4))
    assert load_prior(tmp_path / "on").architecture == load_prior(tmp_path).architecture


def test_a_diverging_loss_stops_with_the_setting_to_change(darcy, tmp_path):
    with pytest.raises(DivergenceError, match="learning_rate"):
        train(darcy / "train.h5", tmp_path, "--optimiser.learning_rate", 1e12, steps=50)
    assert not (tmp_path / "prior.safetensors").exists()


def test_a_run_is_not_overwritten_or_resumed_on_other_data(darcy, tmp_path):
    with pytest.raises(PgdError, match="--overwrite"):
        train(darcy / "train.h5", darcy / "run")
    with pytest.raises(PgdError, match="other settings"):
        train(generate("poisson", tmp_path / "other.h5", 8, 16), darcy / "run", "--resume")


def test_wandb_gets_losses_by_noise_level_and_samples(darcy, tmp_path, offline_wandb):
    (run,) = wandb_runs(train(darcy / "train.h5", tmp_path, steps=10))
    logged = {key for row in run["history"] for key in row}
    assert {"train/loss", "val/loss", "val/loss_sigma_0.05", "val/loss_sigma_80"} <= logged
    assert list(run["folder"].glob("files/media/images/samples*.png"))
