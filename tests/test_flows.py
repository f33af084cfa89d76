import numpy as np
import torch
from helpers import relative_error, solved_cases
from scipy.integrate import solve_ivp
from scipy.interpolate import RectBivariateSpline

from pgd.pdes import built_in


def test_taylor_green_vortex_decays_at_the_viscous_rate():
    problem = built_in("ns", (32, 32), forcing=0.0, viscosity=0.01)
    x, y = problem.grid.mesh()
    w0 = torch.sin(2 * np.pi * x) * torch.sin(2 * np.pi * y)
    assert relative_error(problem.solve({"w0": w0[None]}, {})["w"][0], w0 * np.exp(-8 * np.pi**2 * 0.01)) < 1e-10


def test_a_shear_carries_a_weak_wave_the_right_way():
    # psi = cos(2 pi y) / (4 pi^2) gives vx = -sin(2 pi y) / (2 pi). The wave is short, so it is nearly passive.
    problem = built_in("ns", (64, 64), forcing=0.0, viscosity=1e-9, duration=0.3)
    x, y = problem.grid.mesh()
    shear = torch.cos(2 * np.pi * y)
    w = problem.solve({"w0": (shear + 1e-4 * torch.cos(16 * np.pi * x))[None]}, {})["w"][0]
    carried = torch.cos(16 * np.pi * (x + 0.3 * torch.sin(2 * np.pi * y) / (2 * np.pi)))
    assert relative_error((w - shear) / 1e-4, carried) < 0.05


def test_forced_flow_matches_an_adaptive_integrator():
    n = 48
    fields, _ = solved_cases(built_in("ns", (n, n)), 1)
    k = 2j * np.pi * np.fft.fftfreq(n, 1 / n)
    dx, dy = k[:, None], k[None]
    laplacian, phase = dx**2 + dy**2, 2 * np.pi * np.add.outer(np.arange(n), np.arange(n)) / n

    def tendency(_, w):
        spectrum = np.fft.fft2(w.reshape(n, n))
        psi = -spectrum / np.where(laplacian == 0, np.inf, laplacian)
        u, v, wx, wy, smoothing = np.fft.ifft2(
            [dy * psi, -dx * psi, dx * spectrum, dy * spectrum, laplacian * spectrum]
        ).real
        return (1e-3 * smoothing - u * wx - v * wy + 0.1 * (np.sin(phase) + np.cos(phase))).ravel()

    expected = solve_ivp(tendency, (0, 1), fields["w0"].double().numpy().ravel(), rtol=1e-7, atol=1e-9).y[:, -1]
    assert relative_error(fields["w"].numpy().ravel(), expected) < 1e-3


def test_a_fast_flow_gets_a_stable_step():
    problem = built_in("ns", (32, 32))
    w0 = 100 * solved_cases(problem, 1)[0]["w0"]
    assert 0.3 * w0.norm() < problem.solve({"w0": w0}, {})["w"].norm() < w0.norm()


def channel_flow(n, duration, radius=0.0, viscosity=0.02, disturbance=0.0):
    problem = built_in("ns-bounded", (n, n), viscosity=viscosity)
    x, y = problem.grid.mesh()
    psi = 2 * y**2 - 4 * y**3 / 3 + disturbance * (torch.sin(np.pi * x) ** 4 * torch.sin(np.pi * y) ** 2)
    vx, vy = problem.advance(psi[None], {"cylinder": torch.tensor([[0.4, 0.5, radius]])}, duration)
    return vx[0].numpy(), vy[0].numpy(), y.numpy()


def test_a_disturbed_channel_settles_to_poiseuille_flow():
    vx, vy, y = channel_flow(33, 3.0, viscosity=0.05, disturbance=0.05)
    assert relative_error(vx, 4 * y * (1 - y)) < 5e-3
    assert np.abs(vy).max() < 2e-3


def test_channel_flow_converges_at_second_order():
    coarse, middle, fine = (channel_flow(n, 0.1, disturbance=0.1)[1] for n in (17, 33, 65))
    assert np.log2(relative_error(coarse, middle[::2, ::2]) / relative_error(middle, fine[::2, ::2])) > 1.7


def test_flow_past_the_cylinder_converges():
    def on_common_grid(n):
        axis, common = np.linspace(0, 1, n), np.linspace(0, 1, 20)
        return RectBivariateSpline(axis, axis, channel_flow(n, 0.3, radius=0.15, viscosity=0.005)[0])(common, common)

    coarse, middle, fine = map(on_common_grid, (33, 65, 129))
    assert relative_error(middle, fine) < min(0.06, 0.7 * relative_error(coarse, middle))


def test_generated_flow_has_no_divergence_no_slip_and_a_wake():
    n = 48
    fields, parameters = solved_cases(built_in("ns-bounded", (n, n)), 2)
    x, y = np.meshgrid(np.linspace(0, 1, n), np.linspace(0, 1, n), indexing="ij")
    for vx, vy, (cx, cy, radius) in zip(
        fields["vx"].numpy(), fields["vy"].numpy(), parameters["cylinder"].numpy(), strict=True
    ):
        divergence = np.gradient(vx, 1 / (n - 1), axis=0) + np.gradient(vy, 1 / (n - 1), axis=1)
        assert np.abs(divergence[1:-1, 1:-1]).max() < 1e-4
        speed, inside = np.hypot(vx, vy), np.hypot(x - cx, y - cy) < radius
        assert inside.sum() > 20 and speed[inside].max() == 0 and speed[:, [0, -1]].max() == 0
        behind, before = (vx[np.hypot(x - cx - side * 1.8 * radius, y - cy) < 0.03].mean() for side in (1, -1))
        assert behind < 0.3 * before
