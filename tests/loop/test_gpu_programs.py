"""Launches and buffers, as XLA's CUDA compiler reports them for an H100."""

import dataclasses

import h100
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY

import mkvjax as mk
from mkvjax._cli.launches import report
from mkvjax._cli.workloads import FULL, Workload
from mkvjax._problem.problem import prepare
from mkvjax._steps.surveyor import Surveyor

pytestmark = pytest.mark.skipif(h100.why_not() is not None, reason=str(h100.why_not()))

KERNELS = {
    "norm": lambda a, x, y: (y - x) * jnp.exp(-jnp.linalg.norm(x - y) / a),
    "dots": lambda a, x, y: jnp.where(x @ y > a, y, x) / (1 + (x - y) @ (np.tri(len(x)) @ (x - y))),
    "network": lambda a, x, y: jnp.tanh(a * jnp.outer(jnp.arange(32.0), x - y)).sum(0),
}


class Pairs(mk.AbstractModel):
    name: str
    scale: float

    def kernel(self, x, y):
        return KERNELS[self.name](self.scale, x, y)

    def drift(self, x, law):
        return law.kernel - x

    def diffusion(self, x, law):
        return self.scale


def term_of(model, method, dim):
    return method._terms(prepare(model, lambda x: x[0] ** 2, np.ones(dim)), 1)[-1]


def compiled(name, dim, method, transform=lambda function: function):
    def value(scale):
        run = {"x0": np.ones(dim), "key": KEY, "devices": [h100.device()]}
        return mk.estimate(Pairs(name, scale), lambda x: x[0] ** 2, method, **run).value

    return report(h100.compiled(transform(value), 1.0), method._steps)


def assert_bounded(found, workload, dim):
    state = workload.clouds * workload.particles * dim * 4 / 2**20
    launches, mebibytes = {"features": (2, 256), "gradient": (16, 512)}.get(
        workload.work, (6, 256) if workload.clouds == 1 else (4, 256 + 64 * state)
    )
    assert 1 <= found.launches <= launches and found.mebibytes <= mebibytes, found


def with_marks(workload):
    """Each takes seconds to compile, so only those with features come first."""
    is_long = workload.work != "features"
    name = "-".join(map(str, workload[:3]))
    return pytest.param(workload, marks=[pytest.mark.long] * is_long, id=name)


@pytest.mark.parametrize("workload", [*map(with_marks, FULL)])
def test_the_traced_program_and_a_plain_calls_keep_the_bounds(workload):
    assert_bounded(report(workload.ours(h100.device()), workload.steps), workload, workload.dim)
    if workload.work != "gradient":
        term = term_of(workload.model(1.0), workload.method, workload.dim)
        assert_bounded(h100.report_from_host(term), workload, workload.dim)


def test_plain_jax_does_not():
    found = report(Workload("kernel", 16, 4096).plain(h100.device()), 1024)
    assert found.launches > 4 and found.mebibytes > 16 * 4096**2 * 4 / 2**20


@pytest.mark.long
@pytest.mark.parametrize(("name", "dim"), [("norm", 8), ("dots", 4)])
def test_so_do_other_kernels(name, dim):
    workload = Workload("kernel", 16, 4096)
    assert_bounded(compiled(name, dim, workload.method), workload, dim)


# In a few steps a buffer of all pairs would show as well, and they compile sooner.
SHAPE = {"horizon": 0.04, "dt": 0.01, "particles": 16384}
WINDOW = {"memory": "window", "memory_time": 0.02}


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "dim", "method"),
    [
        ("network", 3, mk.CAEA(**SHAPE, clouds=16)),
        ("norm", 50, mk.CAEA(**SHAPE, clouds=16)),
        ("norm", 2, mk.Multilevel(**SHAPE, clouds=(16, 4))),
        ("network", 2, mk.CSAEA(**SHAPE, **WINDOW)),
        ("norm", 2, mk.CSAEA(**SHAPE, **WINDOW)),
    ],
    ids=["network", "d = 50", "multilevel", "a network's path", "a path"],
)
def test_no_gradient_holds_an_array_of_all_pairs(name, dim, method):
    state, pairs = 16 * 16384 * dim * 4 / 2**20, 16 * 16384**2 * 4 / 2**20
    assert compiled(name, dim, method, jax.grad).mebibytes < 768 + 64 * state < pairs / 4


@pytest.mark.long
def test_adaptives_programs_keep_the_bounds_for_each_cloud_that_they_step():
    method = mk.Multilevel(horizon=16, dt=1 / 64, particles=1024, clouds=(64, 64))
    coupled = term_of(Pairs("norm", 1.0), method, 3)
    pilot = dataclasses.replace(
        coupled, stages=(Surveyor(coupled.stages[0].cloud, *np.int32([0, 1])),)
    )
    for term, clouds in ((pilot, 1), (coupled, 4)):
        found = h100.report_from_host(term)
        assert found.launches <= 4 * clouds + 1 and found.mebibytes <= 256, found


@pytest.mark.parametrize("model", [mk.models.Dawson, mk.models.GaussianAggregation])
def test_a_step_in_a_scan_is_a_sum_a_move_and_the_loops_count(model):
    method, steps = mk.MCA(horizon=1, dt=0.01, particles=4096), 100

    def last(sigma):
        state = mk.init(model(), method, x0=np.ones(3), key=KEY)
        return jax.lax.scan(
            lambda s, _: (mk.step(model(sigma=sigma), s), None), state, length=steps
        )[0]

    forward = report(h100.compiled(last, 1.0), steps)
    backward = report(h100.compiled(jax.grad(lambda sigma: last(sigma).x.var()), 1.0), steps)
    # All pairs would take 64 MiB, and the path takes 5.
    assert forward.launches < 3.2 and forward.mebibytes < 1, forward
    assert backward.launches < 14 and backward.mebibytes < 16, backward
