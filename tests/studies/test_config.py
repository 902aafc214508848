import codecs
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from command_line import METHOD, SWEPT, TINY, study_at, written
from hypothesis import given
from hypothesis import strategies as st

import mkvjax as mk
from mkvjax._studies import config
from mkvjax._studies.config import observables
from mkvjax._studies.config.catalog import METHODS
from mkvjax._studies.config.overrides import flat_axes
from mkvjax._studies.config.ranges import listed
from mkvjax._studies.config.reading import LARGEST_FILE

RESOLVED = {
    "seed": 3,
    "x0": [1.0],
    "observables": ["mean", "second_moment"],
    "precision": "float32",
    "split": "clouds",
    "model": {"name": "linear", "alpha": 1.0, "beta": 0.0, "sigma": 1.0},
    "method": {
        "name": "c-aea",
        "horizon": 100.0,
        "dt": 0.01,
        "particles": 32,
        "scheme": "euler",
        "increments": "gaussian",
        "pairs": "auto",
        "pairs_tol": 0.001,
        "clouds": 16,
        "burn_in": 10.0,
    },
}


@pytest.fixture
def study(tmp_path):
    def read(content, *settings):
        path = tmp_path / "config.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return study_at(path, *settings)

    return read


SAME = {
    "clean": TINY,
    "byte-order mark": TINY.encode("utf-8-sig"),
    "utf-16": TINY.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + TINY.encode("utf-16-be"),
    "utf-16 without a mark": TINY.encode("utf-16-le"),
    "utf-32": TINY.encode("utf-32"),
    "crlf": TINY.replace("\n", "\r\n"),
    "cr": TINY.replace("\n", "\r"),
    "code page in a comment": ("# Gr\u00f6\u00dfe\n" + TINY).encode("cp1252"),
    "upper case": TINY.upper(),
    "curly quotes": re.sub(r'"(.*?)"', "\u201c\\1\u201d", TINY),
    "no-break spaces": TINY.replace(" = ", "\u00a0=\u00a0"),
    "count as a real": TINY.replace("= 32", "= 3.2e1"),
    "real as a count": TINY.replace("1.0", "1"),
    "quoted numbers": TINY.replace("= 32", '= "32"').replace("0.01", '" 1e-2"'),
    "C_AEA": TINY.replace("c-aea", "C_AEA"),
    "caea": TINY.replace("c-aea", "caea"),
    "hyphens": TINY.replace("burn_in", "burn-in").replace("second_moment", "Second Moment"),
    "bare x0": TINY.replace("[1.0]", "1"),
    "default spelt out": TINY + 'scheme = "Euler"',
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_file_as_people_save_it_resolves_like_a_clean_one(study, content):
    found = study(content)
    assert repr(found.config) == repr(RESOLVED)  # which tells 1 from 1.0
    assert found.job(0).method == METHOD


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sigma", "sigam", r"'sigam' in \[model\]. Did you mean 'sigma'"),
        ("observables", "observable", "Did you mean 'observables'"),
        ('"linear"', '"lineal"', "Did you mean 'linear'"),
        ('"mean"', '"maen"', "Did you mean 'mean'"),
        ('"mean"', '"second-moment"', "'second_moment' twice"),
        ("dt = 0.01", "dt = -0.01", "dt must be positive"),
        ("dt = 0.01", "dt = 0,01", "line 14.*decimal point"),
        ("dt = 0.01", "dt = .01", "digit on each side"),
        ("dt = 0.01", 'dt = "0,01"', "method.dt must be a number"),
        ("dt = 0.01", "", "method.dt is missing"),
        ("dt = 0.01", "dt = 0.01\nDT = 0.02", "dt twice"),
        ("= 32", "= 0", "particles must be a whole number"),
        ("= 32", "= 32.5", "particles must be a whole number"),
        ("= 32", '= "1.000"', "particles must be a whole number"),
        ("= 32", "= true", "particles must be a whole number"),
        ("burn_in = 10", "burn_in = 200", "burn_in = 200 leaves no step"),
        ("burn_in = 10", "seed = 1", "seed belongs above the first"),
        ("sigma = 1.0", "sigma = nan", "model.sigma must be finite"),
        ("sigma = 1.0", "sigma = [1, 2]", "model.sigma must be a number"),
        ("seed = 3", "seed = 4294967299", "seed must be a whole number from 0"),
        ("seed = 3", 'precision = "float16"', "Unknown precision"),
        ("seed = 3", "devices = 64", "JAX sees 4"),
        ("x0 = [1.0]", "", "no x0"),
        ("x0 = [1.0]", "x0 = []", "x0 must be a number or a list"),
        ("x0 = [1.0]", "x0 = { mean = 0, std = 1 }", "needs one distribution"),
        ('"linear"', "linear", "needs quotes"),
        ('"linear"', '"absent.py:Model"', "no file .*absent.py"),
    ],
)
def test_a_mistake_is_named(study, old, new, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(TINY.replace(old, new))


def test_a_code_page_is_not_guessed(study):
    with pytest.raises(ValueError, match="not UTF-8"):
        study(TINY.replace("linear", "mod\u00e8le.py:M").encode("cp1252"))


def test_limits(study):
    with pytest.raises(ValueError, match="limit is 4,194,304 bytes"):
        study(TINY + "#" * LARGEST_FILE)
    axis = list(range(1, 1001))
    with pytest.raises(ValueError, match="1,000,000,000 points; the limit is 100,000"):
        study(TINY + f"[sweep]\nseed = {axis}\nx0 = {axis}\nmodel.sigma = {axis}")
    with pytest.raises(ValueError, match="count must be from 1 to 100,000"):
        study(TINY + "[sweep]\nx0 = { start = 0, stop = 1, count = 1e12 }")
    with pytest.raises(ValueError, match="nests its lists too deeply"):
        study("x0 = " + "[" * 100_000)
    for deep in (
        "a." * 20_000 + "a = 1",
        "[" + '"a" . ' * 40 + "a]",
        "x0 = {" + "a." * 40 + "a = 1}",
    ):
        with pytest.raises(ValueError, match="nests a key too deeply: the limit is 32"):
            study(deep)
    with pytest.raises(ValueError, match="the limit is 32"):
        study(TINY, "model." + "a." * 20_000 + "a=1")
    assert study(TINY + "# " + "a.[" * 100, f"x0={[0.5] * 100}").config["x0"] == [0.5] * 100


def test_the_forms_of_a_sweep(study):
    found = study(
        TINY
        + """[Sweep]
        Model.Sigma = [1, "2"]
        "method.dt" = { start = 0.001, stop = 0.1, count = 3, log = true }
        "model.beta" = { start = -0.1, stop = 0.3, count = 5 }
        x0 = [1, [2]]
        """
    )
    assert (
        found.grid
        == {
            "model.sigma": [1.0, 2.0],
            "model.beta": [-0.1, 0.0, 0.1, 0.2, 0.3],
            "method.dt": [0.001, 0.01, 0.1],
            "x0": [[1.0], [2.0]],
        }
        and found.size == 60
    )
    last = found.job(59)
    assert (last.model.sigma, last.model.beta, last.method.dt, last.x0[0]) == (2, 0.3, 0.1, 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sigma = [1]", "named with its table"),
        ("model.sigam = [1]", "Did you mean 'sigma'"),
        ("model.sigma = []", "has no values"),
        ("model.sigma = [1, 1.0]", "lists 1.0 twice"),
        ("method.dt = [0.1, -1]", "dt must be positive"),
    ],
)
def test_a_mistake_in_a_sweep_is_named(study, line, message):
    with pytest.raises(ValueError, match=message):
        study(f"{TINY}[sweep]\n{line}")


def test_swept_methods_keep_their_own_defaults(study):
    found = study(TINY.replace("clouds = 16\n", "") + '[sweep]\nmethod.name = ["CAEA", "aea"]')
    assert [found.job(n).method.clouds for n in range(2)] == [16, 1]


def test_settings(study):
    found = study(SWEPT, "Model.Sigma=.6", "observables=[variance,mean]", "sweep.seed=[1, 2]")
    assert found.grid == {"model.sigma": [0.6], "seed": [1, 2]}
    assert found.config["observables"] == ["variance", "mean"]
    with pytest.warns(UserWarning, match="does not use the file's horizon, dt"):
        found = study(TINY, "method.name=adaptive", "method.tol=1e-2")
    assert found.job(0).method == mk.Adaptive(tol=0.01)
    for more, scheme in [((), None), (("method.scheme=euler",), "euler")]:
        with pytest.warns(UserWarning, match="does not use"):
            text = TINY + 'scheme = "tamed-euler"'
            found = study(text, "method.name=adaptive", "method.tol=1e-2", *more)
        assert found.job(0).method == mk.Adaptive(tol=0.01, scheme=scheme)
    with pytest.raises(ValueError, match="KEY=VALUE"):
        study(TINY, "model.sigma")


@given(sigma=st.floats(allow_nan=False, allow_infinity=False), particles=st.integers(1, 10**9))
def test_a_setting_arrives_exactly(tmp_path_factory, sigma, particles):
    path = written(tmp_path_factory.getbasetemp())
    job = study_at(path, f"model.sigma={sigma!r}", f"method.particles={particles:.9e}").job(0)
    assert (job.model.sigma, job.method.particles) == (sigma, particles)


@given(junk=st.binary(max_size=8), place=st.integers(0, len(SWEPT)))
def test_a_garbled_file_is_read_or_refused_in_words(tmp_path_factory, junk, place):
    path = tmp_path_factory.getbasetemp() / "garbled.toml"
    path.write_bytes(SWEPT.encode()[:place] + junk + SWEPT.encode()[place:])
    try:
        assert study_at(path).config["model"]["name"] == "linear"
    except (TypeError, ValueError) as error:
        assert type(error) in (TypeError, ValueError) and str(error).count(" ") > 2


@pytest.mark.parametrize("name", METHODS)
def test_every_method_can_be_named(study, name):
    keys = "horizon = 1\ndt = 0.1\nparticles = 4\n" + "clouds = [8, 4e0]" * (name == "multilevel")
    keys = "tol = 0.1" if name in ("adaptive", "fokker-planck") else keys
    method = (
        study(TINY.partition("[method]")[0] + f'[method]\nname = "{name}"\n{keys}').job(0).method
    )
    assert type(method).__name__.lower() == name.replace("-", "")


def test_every_model_has_a_shipped_config_that_traces():
    studies = [study_at(path) for path in config.shipped_configs().values()]
    assert {each.config["model"]["name"] for each in studies} == set(config.MODELS)
    assert len(config.MODELS) == len(mk.models.__all__)
    for each in studies:
        job = each.job(each.size - 1)
        assert job.cost > 0 or isinstance(job.method, mk.Adaptive | mk.FokkerPlanck)


def test_the_fields_of_a_users_model_follow_their_annotations(study, tmp_path):
    written(
        tmp_path,
        """from __future__ import annotations
from collections.abc import Callable
import equinox as eqx, jax, mkvjax as mk
from jaxtyping import Array, Float
class Mine(mk.AbstractModel):
    matrix: Float[Array, "d d"]
    shift: jax.Array
    k: float
    K: int = eqx.field(static=True)
    label: str = eqx.field(static=True)
    force: Callable
    limit: float | None = None
    def drift(self, x, law): return -x
    def diffusion(self, x, law): return 1.0
def double(x): return 2 * x
""",
        "mine.py",
    )
    table = """matrix = [[1, 0], [0, 2]]
    shift = 1
    k = 1
    K = 2e0
    label = "a"
    force = "mine.py:double"
    """
    text = re.sub(r'"linear".*?\n\n', f'"mine.py:Mine"\n{table}\n', TINY, flags=re.DOTALL)
    model = study(text).job(0).model
    np.testing.assert_array_equal(model.matrix, np.diag([1.0, 2.0]), strict=True)
    assert repr((model.shift, model.k, model.K, model.limit)) == "(1.0, 1.0, 2, None)"
    assert model.force(4) == 8
    found = study(text + "[sweep]\nmodel.K = [3, 4]", "model.k=5")
    assert (found.job(1).model.k, found.job(1).model.K) == (5, 4)
    with pytest.raises(TypeError, match=r"model\.force takes a Python object"):
        study(text.replace('"mine.py:double"', "3"))
    with pytest.raises(ValueError, match="Did you mean 'Mine'"):
        study(text.replace(":Mine", ":Mien"))


@pytest.mark.parametrize(
    ("table", "std"),
    [
        ('"Normal", mean = [1, 5], std = 2', 2),
        ('"uniform", low = [-2, 2], high = [4, 8]', 3**0.5),
    ],
)
def test_random_starts(study, table, std):
    job = study(TINY.replace("[1.0]", f"{{ distribution = {table} }}")).job(0)
    draws = np.asarray(jax.jit(jax.vmap(job.x0))(jax.random.split(jax.random.key(0), 10_000)))
    np.testing.assert_allclose(draws.mean(0), [1, 5], atol=4 * std / 100)
    np.testing.assert_allclose(draws.std(0), std, atol=4 * std / 100 / 2**0.5)


def test_built_in_observables_match_numpy():
    points = np.random.default_rng(0).normal(1, 1, (50, 2)).astype(np.float32)
    density = observables.Density(low=-1.0, high=2.0, bins=6, coordinate=1)
    wrapped = observables.Density(low=0.0, high=1.0, bins=4, periodic=True)

    @jax.jit
    def averages(points):
        law = mk.Law(None, None, points, jnp.full(50, 0.02))
        names = ("abs_mean", "variance", "covariance", "order_parameter")
        each = jax.vmap(
            lambda x: [*(observables.BUILT_IN[n](x, law) for n in names), density(x), wrapped(x)]
        )(points)
        return [values.mean(0) for values in each]

    expected = [
        abs(points.mean(0)),
        points.var(0),
        np.cov(points.T, bias=True),
        abs(np.exp(1j * points).mean(0)),
        np.histogram(points[:, 1], 6, (-1, 2))[0] / 50 / 0.5,
        np.histogram(points[:, 0] % 1, 4, (0, 1), density=True)[0],
    ]
    for found, wanted in zip(averages(points), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-5)
    np.testing.assert_allclose(density.centres, np.arange(-0.75, 2, 0.5))


@given(st.integers(-50, 50), st.integers(-50, 50), st.integers(1, 9), st.integers(0, 4))
def test_a_range_with_a_step_is_pythons_with_its_end(start, stop, step, decimals):
    sign, unit = 1 if stop >= start else -1, 10**decimals
    given = {"start": start / unit, "stop": stop / unit, "step": sign * step / unit}
    assert listed("x0", given) == [n / unit for n in range(start, stop + sign, sign * step)]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("start = 0, stop = 1", "needs count, the number of its values, or step"),
        ("start = 0, stop = 1, step = 0", "does not lead from 0.0 to 1.0"),
        ("start = 1, stop = 0, step = 0.5", "does not lead from 1.0 to 0.0"),
        ("start = 0, stop = 1, step = 1e-300", "more than 100,000 values"),
        ("start = 0, stop = 1, step = 0.5, count = 3", "both count and step"),
        ("start = 1, stop = 8, step = 2, log = true", "takes count and not step"),
        ("start = 0, stop = 1, steps = 5", "either count, the number of values, or step"),
        ("from = 0, to = 1, step = 0.5", "A range has start, stop"),
    ],
)
def test_a_bad_range_is_refused_with_its_cause(study, keys, message):
    with pytest.raises(ValueError, match=message):
        study(TINY + f"[sweep]\nmodel.beta = {{ {keys} }}")


def test_a_parameter_may_be_named_like_a_key_of_a_range():
    axes = {"step": [1, 2], "count": {"start": 1, "stop": 3, "step": 1}}
    assert flat_axes({"model": axes}) == {f"model.{key}": each for key, each in axes.items()}
