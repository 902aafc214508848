"""The elements, without any model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mkvjax._density.grid.axis import Axis
from mkvjax._density.grid.equilibrium import Equilibrium
from mkvjax._density.grid.mesh import Mesh
from mkvjax._density.grid.quadrature import projected
from mkvjax._density.grid.stencil import End, Stencil

SEEDS = st.integers(0, 2**32 - 1)


def uneven(random, order, wraps=False):
    widths = random.uniform(0.3, 1, random.integers(6, 9))
    return Axis(np.append(0, widths.cumsum() / widths.sum()), order, wraps)


@given(SEEDS, st.integers(1, 2), st.sampled_from(End), st.booleans())
def test_no_coefficients_make_or_lose_mass(seed, axes, end, wraps):
    random = np.random.default_rng(seed)
    mesh = Mesh(tuple(uneven(random, 4, wraps and not n) for n in range(axes)))
    ends = [(End.STOP, End.WALL) if end is End.BOUNCE and axes == 1 else (end, end)] * axes
    stencil = Stencil(mesh, ends, 3 * axes - 1)
    change = stencil.change(random.normal(size=(3 * axes - 1, mesh.size)), random.random(mesh.size))
    assert abs(change.sum()) < 1e-12 * np.abs(change).sum() > 0


@given(SEEDS, st.integers(1, 2))
def test_points_and_carried_weights_keep_their_moments(seed, axes):
    random = np.random.default_rng(seed)
    here, there = (Mesh(tuple(uneven(random, n) for _ in range(axes))) for n in (6, 4))
    points = random.random((5, axes))
    weights = here.law_of(points)
    exact = (points**3).prod(1).mean()
    assert weights @ (here.nodes**3).prod(1) == pytest.approx(exact, abs=1e-12)
    assert here.carried_to(there, weights) @ (there.nodes**3).prod(1) == pytest.approx(
        exact, abs=1e-12
    )


@given(SEEDS)
def test_a_jump_is_integrated_wherever_it_lies(seed):
    random = np.random.default_rng(seed)
    mesh = Mesh((uneven(random, 8),))
    at = random.choice([random.random(), mesh.axes[0].edges[2] + 1e-5])
    table = projected(lambda _, x: 7.0 + (x < at), mesh, 1, 1e-11, 1e6).values[0, :, 0]
    assert table @ (mesh.volumes * mesh.nodes[:, 0] ** 5) == pytest.approx(
        (7 + at**6) / 6, abs=1e-9
    )


def test_the_two_sides_of_a_pole_cancel():
    mesh = Mesh((uneven(np.random.default_rng(0), 8),))
    x = mesh.nodes

    def pole(owners, y):
        return 1 / (x[owners] - y)

    with np.errstate(all="ignore"):
        table = projected(pole, mesh, 1, 1e-10, 1e8, centres=x, parts=True).values[..., 0]
    np.testing.assert_allclose(table @ mesh.volumes, np.log(x / (1 - x))[:, 0], atol=1e-5)


@pytest.mark.parametrize("order", [2, 3])
def test_an_average_converges_at_twice_the_order_of_the_elements_less_two(order):
    errors = []
    for count in (64, 128):
        mesh = Mesh((Axis(np.linspace(-6, 6, count + 1), order, False),))
        x, stencil = mesh.nodes[:, 0], Stencil(mesh, [(End.STOP, End.STOP)], 2)
        weights = Equilibrium(stencil, np.stack([-x, 0.5 + 0 * x]), mesh.volumes, None).weights
        errors.append(abs(weights @ np.cos(x) - np.exp(-1 / 4)))
    assert np.log2(errors[0] / errors[1]) > 2 * order - 2.2


@given(SEEDS, st.integers(1, 2))
def test_the_answer_to_a_change_is_that_of_a_difference_and_has_its_transpose(seed, axes):
    random = np.random.default_rng(seed)
    mesh = Mesh(tuple(uneven(random, 3, wraps=not n) for n in range(axes)))
    stencil = Stencil(mesh, [(End.WALL, End.WALL)] * axes, 2 * axes)
    coefficients = np.vstack([np.sin(6 * mesh.nodes.T) + 0.3, 1 + mesh.nodes.T / 2])
    change, slopes = random.normal(size=coefficients.shape), random.normal(size=(mesh.size, 1))
    middle, ahead, behind = (
        Equilibrium(stencil, coefficients + nudge * change, mesh.volumes, None)
        for nudge in (0, 1e-6, -1e-6)
    )
    moved = middle.moved(change[..., None])[:, 0]
    np.testing.assert_allclose(moved, (ahead.weights - behind.weights) / 2e-6, atol=1e-5)
    assert np.sum(middle.pulled_back(slopes)[..., 0] * change) == pytest.approx(
        slopes[:, 0] @ moved
    )
