import mpmath
import numpy as np
import pytest

import wickgraph as wg

CRITICAL = np.arcsinh(1) / 2


def onsager(beta):
    """The energy and the specific heat of the square lattice, in closed form."""

    def energy(k):
        modulus = 2 * mpmath.sinh(2 * k) / mpmath.cosh(2 * k) ** 2
        return -mpmath.coth(2 * k) * (1 + 2 / mpmath.pi * (2 * mpmath.tanh(2 * k) ** 2 - 1) * mpmath.ellipk(modulus**2))

    with mpmath.workdps(50):
        return float(energy(mpmath.mpf(beta))), float(-(beta**2) * mpmath.diff(energy, mpmath.mpf(beta)))


def test_onsagers_specific_heat(side):
    betas = np.array([0.5, 0.01, 0.3, 0.44, CRITICAL + 1e-4, 1, 4])
    found = side.bulk("square", 1, beta=betas, thermodynamics=True)
    energies, heats = np.transpose(list(map(onsager, betas)))
    assert abs(found.specific_heat[0] - heats[0]) < 1e-9
    assert (np.abs(found.specific_heat - heats) <= found.specific_heat_error).all()
    np.testing.assert_allclose([found.energy, found.entropy], [energies, found.log_z + betas * energies], atol=1e-10)


@pytest.mark.slow
def test_the_ends_of_the_scale_and_the_critical_point():
    found = wg.bulk("square", 1, beta=[0, 300, CRITICAL, 1e200], thermodynamics=True)
    np.testing.assert_allclose(found.energy, [0, -2, -(2**0.5), -2], atol=1e-9)
    np.testing.assert_allclose(found.specific_heat[:3], [0, 0, np.nan], atol=1e-9)
    np.testing.assert_allclose(found.entropy[[0, 1, 3]], [np.log(2), 0, np.nan], atol=1e-9)
    assert wg.bulk("triangular", -1, beta=15, thermodynamics=True).entropy == pytest.approx(0.3230659472, abs=1e-8)


@pytest.mark.slow
def test_dimers_on_the_honeycomb():
    """With weights (z, 1, 1), z's bonds have the density 2 arcsin(z / 2) / pi up to z = 2, and then freeze."""
    betas = np.array([0.3, 0.6, 1])
    found = wg.bulk("honeycomb", [np.e, 1, 1], "dimer", betas, thermodynamics=True)
    z = np.exp(betas[:2])
    np.testing.assert_allclose(found.energy, [*(-np.arcsin(z / 2) / np.pi), -0.5], atol=1e-9)
    np.testing.assert_allclose(found.specific_heat, [*(betas[:2] ** 2 * z / np.sqrt(4 - z**2) / np.pi), 0], atol=1e-8)
    plain = wg.bulk("honeycomb", [z[0], 1, 1], "dimer")
    np.testing.assert_allclose(
        [found.log_z[0], found.grad[0, 0]], [plain.log_z[0], plain.grad[0, 0] * 0.3 * z[0] / np.e]
    )


def test_the_command(command):
    (row,) = command("bulk", "square", "--temperature", 2, "--thermodynamics", "--csv")
    assert float(row["specific_heat"]) == pytest.approx(onsager(0.5)[1], abs=1e-9)
