"""A config's start from a file, as people save one, and its density on a domain."""

import json

import numpy as np
import pandas as pd
import pytest
from command_line import refusal, succeeds

import mkvjax as mk
from mkvjax._studies.config.particles import ParticleFile

ROWS = np.array([[0.5, 1200.25], [-2.0, 30.0], [0.25, 4.5]])
BARE = "0.5,1200.25\n-2,30\n0.25,4.5\n"


def read(tmp_path, content, name="start.csv", **options):
    path = tmp_path / name
    if callable(content):
        content(path)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ParticleFile(name, **options).read(tmp_path)


SAVED = {
    "bare": BARE,
    "named": "x,v\n" + BARE,
    "title": "Run 3,\n,\nx,v\n" + BARE,
    "german": ("x;v\n" + BARE.replace(",", ";").replace(".", ",")).encode("utf-8-sig"),
    "bare german": BARE.replace(",", ";").replace(".", ","),
    "utf-16": BARE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "labels": "x,v,remark\n" + BARE.replace("30", "30,checked"),
    "savetxt": lambda path: np.savetxt(path, ROWS, header="x v"),
    "pandas": pd.DataFrame(ROWS).to_csv,
    "pandas, no index": lambda path: pd.DataFrame(ROWS).to_csv(path, index=False),
    "R": '"","V1","V2"\n' + "".join(f'"{n}",{row}\n' for n, row in enumerate(BARE.split(), 1)),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_tables(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content), ROWS)


def test_single_columns_chosen_columns_and_arrays(tmp_path):
    column = ROWS[:, :1]
    for content in ("0.5\n-2\n0.25", "x\n0.5\n-2\n0.25\n"):
        np.testing.assert_array_equal(
            read(
                tmp_path,
                content,
            ),
            column,
        )
    np.testing.assert_array_equal(read(tmp_path, "0,5\n-2\n0,25\n", decimal=","), column)
    labelled = "id,V,who,x\n1,1200.25,a,0.5\n2,30,b,-2\n3,4.5,c,0.25\n"
    np.testing.assert_array_equal(read(tmp_path, labelled, columns=("x", "v")), ROWS)
    for array, expected in [(ROWS, ROWS), (ROWS[:, 0], column), (ROWS[:, None], ROWS)]:
        found = read(tmp_path, lambda path, array=array: np.save(path, array), "start.npy")
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.csv", "found no table"),
        ("x\n#DIV/0!\n0.5\n", "a.csv", "line 2, column 'x'"),
        ("0,5\n1,25\n", "a.csv", "two columns, or mark decimals"),
        (BARE.replace("30", ""), "a.csv", "line 2 has no value"),
        (BARE.replace("30", "fast"), "a.csv", "line 2, column '2': 'fast'"),
        (BARE + "1,2,3\n", "a.csv", "line 4 has 3 cells"),
        ("id,x\n1,0.5\n2,0.7\n3,0.1\n", "a.csv", "'id' only counts the rows"),
        (BARE, "a.npy", "no whole array"),
        (lambda path: np.save(path, np.array([{}])), "a.npy", "no whole array"),
        (lambda path: np.save(path, ROWS * np.inf), "a.npy", "row 0 is not finite"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, name, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, name)


CONFIG = """x0 = "data/start.csv"
observables = ["density"]
[model]
name = "hegselmann-krause"
radius = 0.01
sigma = 0
[method]
name = "mca"
horizon = 0.1
dt = 0.1
particles = 4
[density]
bins = 4
"""


def test_a_run_starts_from_the_file_and_its_density_spans_the_domain(tmp_path):
    (tmp_path / "data").mkdir()
    start, config, out = tmp_path / "data" / "start.csv", tmp_path / "run.toml", tmp_path / "out"
    config.write_text(CONFIG)
    assert "There is no file" in refusal("run", config)
    start.write_text("opinion\n0.1\n0.2\n0.6\n-0.1\n")
    for command in (["run", config, "--out", out], ["rerun", out]):
        density = json.loads(succeeds(*command, "--json").stdout)["estimates"]["density"]
        assert density["value"] == [2, 0, 1, 1] and density["positions"][0] == 0.125
    assert mk.plots.density(mk.load(out)).axes[0].get_xlim() == (0, 1)
    start.write_text("opinion\n0.1\n0.2\n0.6\n0.3\n")
    assert "computes something else" in refusal("run", config, "--out", out)


def test_a_picture_of_samples_spans_their_domain():
    samples = np.random.default_rng(0).uniform(0.2, 0.6, (2, 50, 1))
    figure = mk.plots.density(samples, domain=mk.domains.Reflecting(0))
    assert figure.axes[0].get_xlim() == pytest.approx((0, samples.max()))
