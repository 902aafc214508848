"""Several devices, several hosts, and lowering for hardware that is not here."""

import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, Mixed

import mkvjax as mk
from mkvjax._cli.device_check import check_device
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run
from mkvjax._problem.problem import prepare

METHOD = mk.CAEA(horizon=2, dt=0.1, particles=9, clouds=5, burn_in=0.5)
COLLECTIVES = re.compile(r"all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter")


def run(strength=0.7, method=METHOD, **options):
    def start(key):
        return jax.random.normal(key, (2,))

    return mk.estimate(Mixed(strength), jnp.square, method, x0=start, key=KEY, **options)


@pytest.mark.parametrize(("devices", "split"), [(2, "clouds"), ("all", "clouds"), (4, "particles")])
def test_results_do_not_depend_on_the_devices(devices, split):
    alone, spread = run(), run(devices=devices, split=split)
    np.testing.assert_allclose(spread.value, alone.value, rtol=1e-5)
    np.testing.assert_allclose(spread.stderr, alone.stderr, rtol=1e-3)
    assert spread.cost == alone.cost


@pytest.mark.long
def test_gradients_do_not_depend_on_the_devices():
    def slope(**options):
        def value(strength):
            model = mk.models.GaussianAggregation(strength)
            return mk.estimate(model, lambda x: x[0] ** 2, METHOD, x0=1, key=KEY, **options).value

        return float(jax.jit(jax.grad(value))(0.7))

    alone = slope()
    assert slope(devices=4) == pytest.approx(alone, rel=1e-5)
    assert slope(devices=2, split="particles") == pytest.approx(alone, rel=1e-5)


def test_a_split_cloud_is_put_together_in_order():
    def path(**options):
        return mk.simulate(mk.models.Dawson(), METHOD, x0=1, key=KEY, every=0.5, **options)

    np.testing.assert_allclose(path(devices=4, split="particles"), path(), atol=1e-5)


@pytest.mark.parametrize(("split", "talks"), [("clouds", False), ("particles", True)])
def test_spread_clouds_do_not_communicate_inside_the_loop(split, talks):
    placement = Placement.of(4, split)
    (term,) = METHOD._terms(prepare(mk.models.Dawson(), jnp.square, [1.0]), placement.shards)
    program = Run(term, placement, np.zeros(2, np.uint32)).first_program().compile()
    assert bool(COLLECTIVES.search(program.as_text())) == talks


HOST = """
import sys, jax
jax.config.update("jax_platforms", "cpu")
jax.distributed.initialize(
    sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1],
    cluster_detection_method="deactivate",
)
import mkvjax as mk
method = mk.CAEA(horizon=2, dt=0.1, particles=9, clouds=5, burn_in=0.5)
arguments = {"x0": 1, "key": jax.random.key(7), "devices": "all"}
def value(sigma, **options):
    model = mk.models.Dawson(sigma=sigma)
    return mk.estimate(model, lambda x: x[0] ** 2, method, **arguments, **options).value
found = mk.sensitivity(
    mk.models.Dawson(), lambda x: x[0] ** 2, method, parameters="sigma", **arguments
)
slopes = jax.grad(value)(0.8), jax.jit(jax.grad(value))(0.8), found.value["sigma"]
from mkvjax._loop import capacity
capacity.bytes_available = lambda _: [2**40, 2**20][jax.process_index()]
grid = {"method.particles": [2**22, 9]}
swept = mk.sweep(mk.models.Dawson(), lambda x: x[0] ** 2, method, grid, x0=1, devices="all")
assert [point.status for point in swept.points] == ["failed", "ok"]
large = mk.CAEA(horizon=2, dt=0.1, particles=2**22)
try:
    jax.jit(lambda: mk.estimate(mk.models.Dawson(), lambda x: x[0], large, **arguments).value)()
    sys.exit(1)
except MemoryError as error:
    assert "1.0 MiB are available" in str(error)
numbers = [value(0.8), value(0.8, split="particles"), *slopes]
if jax.process_index() == 0:
    open(sys.argv[3], "x").write(f"{jax.device_count()} {' '.join(str(float(n)) for n in numbers)}")
"""


@pytest.mark.long
def test_two_processes_give_one_processs_result(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    output = tmp_path / "result.txt"
    hosts = [subprocess.Popen([sys.executable, "-c", HOST, address, rank, output]) for rank in "01"]
    try:
        assert [host.wait(180) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    alone = mk.sensitivity(
        mk.models.Dawson(), lambda x: x[0] ** 2, METHOD, parameters="sigma", x0=1, key=KEY
    )
    devices, *numbers = output.read_text().split()
    assert devices == "2"
    expected = [alone.average.value] * 2 + [alone.value["sigma"]] * 3
    np.testing.assert_allclose(np.float32(numbers), expected, rtol=1e-5)


SHAPE = {"horizon": 1, "dt": 0.25, "particles": 8}


@pytest.mark.parametrize(
    "method",
    [
        mk.MCA(**SHAPE, increments="two-point"),
        mk.EA(**SHAPE, scheme="tamed-euler"),
        mk.AEA(**SHAPE, batch_size=2),
        mk.CAEA(**SHAPE),
        mk.ESAEA(**SHAPE | {"horizon": 0.75}, shrink=True, memory="window", memory_time=0.5),
        mk.CSAEA(**SHAPE, memory="exponential", memory_time=0.5),
        mk.Multilevel(**SHAPE, clouds=(4, 2)),
        mk.Richardson(**SHAPE),
    ],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.long
def test_every_method_and_its_gradient_lower_for_cuda_and_tpu(method):
    def value(strength):
        result = run(strength, method)
        return result.value.sum(), result.stderr

    both = jax.jit(jax.value_and_grad(value, has_aux=True))
    text = jax.export.export(both, platforms=["cuda", "tpu"])(np.float32(0.7)).mlir_module()
    assert "f64" not in text
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general %" in line)


def test_the_accelerators_loop_gives_the_same_result(monkeypatch):
    def result():
        method = mk.CAEA(horizon=30, dt=0.05, particles=300, clouds=32)
        return mk.estimate(mk.models.Dawson(), jnp.square, method, x0=1, key=KEY)

    on_cpu = result()
    monkeypatch.setattr(Placement, "platform", "gpu")
    np.testing.assert_allclose(result().value, on_cpu.value, rtol=1e-5)


def test_the_device_check_passes_here():
    checks = check_device()
    assert [check.name for check in checks if not check.passed] == []
    assert "cpu" in checks[0].detail
