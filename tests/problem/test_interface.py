"""Transformations, recompilation, precision and observables."""

import subprocess
import sys

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY

import mkvjax as mk
from mkvjax._api.estimate import solve
from mkvjax._base import compile
from mkvjax._base.monitor import Monitor
from mkvjax._loop import driver
from mkvjax._loop.devices import Placement
from mkvjax._problem.problem import prepare

METHOD = mk.CAEA(horizon=4, dt=0.05, particles=16, clouds=4, burn_in=1)
TRACES = []


class Counted(mk.AbstractModel):
    sigma: float
    power: int = 3

    def drift(self, x, law):
        TRACES.append(None)
        return -(x**self.power) * len(range(self.power))

    def diffusion(self, x, law):
        return self.sigma


def run(sigma, key=KEY, **options):
    return mk.estimate(Counted(sigma), lambda x: x[0] ** 2, METHOD, x0=[0.5], key=key, **options)


def test_new_values_seeds_and_lambdas_compile_nothing_again(programs_made):
    first = run(1.0)
    values = (1, np.float64(1), jnp.array(1.0), jnp.array(1))
    other_key, raw_key = jax.random.key(1), jax.random.PRNGKey(7)
    TRACES.clear()
    made = programs_made()
    for same in values:
        chex.assert_trees_all_equal(run(same), first)
    assert run(0.7).value.item() != first.value.item() != run(1.0, other_key).value.item()
    assert run(1.0, raw_key).value.item() == first.value.item()
    assert programs_made() == made
    # Once a call, to see what it computes, and never for the time loop.
    assert len(TRACES) == 7


def test_a_lambda_that_reads_a_changed_number_is_not_stale():
    def scaled(factor):
        return mk.estimate(Counted(1.0), lambda x: factor * x[0] ** 2, METHOD, x0=[0.5], key=KEY)

    assert scaled(4.0).value == pytest.approx(2 * float(scaled(2.0).value))


def test_jit_vmap_and_a_progress_bar_change_no_result(capsys):
    plain = [run(sigma) for sigma in (0.5, 1.0)]
    chex.assert_trees_all_equal(run(0.5, progress=True), plain[0])
    shown = capsys.readouterr()
    assert "100%" in shown.err
    assert not shown.out
    mapped = jax.jit(jax.vmap(lambda sigma: run(sigma, progress=True)))(jnp.array([0.5, 1.0]))
    np.testing.assert_allclose(mapped.value, [result.value for result in plain], rtol=1e-5)
    np.testing.assert_allclose(mapped.stderr, [result.stderr for result in plain], rtol=1e-3)
    assert mapped.cost == plain[0].cost == 4 * 16 * 80


class Stopper(Monitor):
    """Keeps the first snapshot, and stops the run there."""

    saved = None

    def restore(self, name):
        return self.saved

    def offer(self, name, snapshot, finished):
        if self.saved is None:
            self.saved = snapshot()
            raise KeyboardInterrupt


@pytest.mark.parametrize(
    "method", [METHOD, mk.ESAEA(horizon=4, dt=0.25, clouds=2, shrink=True)], ids=["cloud", "stages"]
)
def test_how_a_run_is_cut_changes_no_bit(monkeypatch, method):
    problem, stopper = prepare(Counted(1.0), lambda x: x[0] ** 2, [0.5]), Stopper()
    whole = solve(problem, method, KEY, Placement(), Monitor())
    monkeypatch.setattr(driver, "_SHORTEST_CALL", 1)
    with pytest.raises(KeyboardInterrupt):
        solve(problem, method, KEY, Placement(), stopper)
    assert 0 < stopper.saved.step < 16
    chex.assert_trees_all_equal(solve(problem, method, KEY, Placement(), stopper), whole)


def test_observables_are_pytrees_and_may_read_the_law():
    observables = {
        "parts": lambda x: (x, jnp.outer(x, x), x[0] > -100, jnp.exp(1j * x[0]), jnp.sin(x[0])),
        "variance": lambda x, law: (x - law.features) ** 2,
        "squared_mean": lambda x, law: (law.weights @ law.particles) ** 2,
    }
    result = mk.estimate(mk.models.Linear(), observables, METHOD, x0=[1.0, 2.0], key=KEY)
    chex.assert_trees_all_equal_shapes(result.value, result.stderr)
    _, products, certain, wave, sine = result.value["parts"]
    total = result.value["variance"] + result.value["squared_mean"]
    np.testing.assert_allclose(total, np.diag(products), rtol=1e-5)
    assert certain == 1
    assert wave.imag == pytest.approx(float(sine), rel=1e-5)


def test_an_observable_that_is_not_finite_is_named():
    result = mk.estimate(Counted(1.0), {"log": jnp.log, "x": jnp.abs}, METHOD, x0=[0.5], key=KEY)
    assert result.warnings[0] == "The observable is NaN or infinite at some particles (in log)."


class Offset(mk.AbstractModel):
    def features(self, y):
        return y

    def drift(self, x, law):
        return 1000 - x

    def diffusion(self, x, law):
        return 1.0


def test_float32_matches_float64_over_many_terms_and_under_an_offset(x64):
    def f(x, law):
        return jnp.concatenate([x, (x - law.features) ** 2])

    method = mk.AEA(horizon=2**17, dt=0.25, particles=64, burn_in=10)
    single, double = (
        mk.estimate(Offset(), f, method, x0=np.full(1, 1000, dtype), key=KEY)
        for dtype in (np.float32, np.float64)
    )
    assert single.cost > 2**24
    np.testing.assert_allclose(single.value[0], double.value[0], rtol=2e-7)
    np.testing.assert_allclose(single.value[1], double.value[1], rtol=1e-5)
    np.testing.assert_allclose(single.stderr, double.stderr, rtol=0.05)


@pytest.mark.parametrize("memory", [{}, {"memory": "exponential", "memory_time": 5.0}])
def test_memory_does_not_grow_with_the_horizon(memory):
    def scratch(horizon):
        method = mk.CSAEA(horizon=horizon, dt=0.01, particles=64, **memory)
        (term,) = method._terms(prepare(mk.models.Dawson(), jnp.square, [1.0]), 1)
        run = driver.Run(term, Placement(), np.zeros(2, np.uint32))
        return run.first_program().scratch_bytes + sum(
            a.nbytes for a in jax.tree.leaves(run.started(0))
        )

    assert scratch(1e6) == scratch(1e2)


def test_an_unknown_compiler_option_is_left_out(monkeypatch):
    monkeypatch.setattr(compile, "_NO_YNN", ("xla_cpu_no_such_option", ""))
    assert compile.options_for("cpu", True) == (compile._WIDE_VECTORS,)


def test_methods_are_constants_that_can_be_passed_through_jit():
    assert eqx.filter_jit(lambda method: method)(METHOD) == METHOD
    assert jax.jit(lambda method: method.particles)(METHOD) == 16


def test_importing_changes_no_setting_and_starts_no_backend():
    script = (
        "import jax, equinox; before = dict(jax.config.values); import mkvjax, sys;"
        "mkvjax.estimate, mkvjax.calibrate, mkvjax.models;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert not {'matplotlib', 'pandas', 'pydantic'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 3); assert len(jax.devices('cpu')) == 3"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
