"""A config's start from a file, as people save one, and its density on a domain."""

import json
import re
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from command_line import refusal, succeeds
from hypothesis import given, settings
from hypothesis import strategies as st

import mkvjax as mk
from mkvjax._studies.config import long_tables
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
    "fortran": " 0.5D+00  1.20025d3\n-2.D0  3.0Q+01\n 2.5D-001  45D-1\n",
    "units in the header": "x (m),v [m/s]\n" + BARE,
    "savetxt": lambda path: np.savetxt(path, ROWS, header="x v"),
    "pandas": pd.DataFrame(ROWS).to_csv,
    "pandas, titled": "Run,A,B\n" + pd.DataFrame(ROWS, columns=["x", "v"]).to_csv(),
    "pasted": f"```csv\nx,v\n{BARE}```\n",
    "R": '"","V1","V2"\n' + "".join(f'"{n}",{row}\n' for n, row in enumerate(BARE.split(), 1)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_tables(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content), ROWS)


REALS = "0.5,1200.25\n-2.0,30.0\n0.25,4.5\n"
GUESSED = {
    "x,v,remark\n" + BARE.replace("30", "30,checked"): "column 'remark' holds no plain numbers",
    BARE.replace("\n", ",2024-01-31\n"): "column '3' holds no plain numbers",
    BARE.replace("\n", ",31.01.2024\n"): "column '3' holds no plain numbers",
    BARE.replace(",", " m ").replace("\n", " m/s\n"): "column '[24]' holds no plain numbers",
    ",x,v\n" + "".join(f"0.7,{row}\n" for row in BARE.split()): "column 1 has no name",
    BARE.replace(",", "\t").replace(".", ",").replace("\n", "\ta\n"): "column '3' holds no plain",
    "0,1\n" + REALS: "line 1 is ambiguous.* read as a header",
    **{
        f"x,v\n{units}\n{BARE}": "line 2, below the header, is taken for units"
        for units in ("-,-", "m,m", "[m],[m/s]", ",m/s", "m,", "(-),(-)", "-,1/s")
    },
}


@pytest.mark.parametrize(("content", "message"), GUESSED.items(), ids=range(len(GUESSED)))
def test_what_is_left_out_is_named(tmp_path, content, message):
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_array_equal(read(tmp_path, content), ROWS)


@pytest.mark.filterwarnings("ignore:.*taken for units")
@pytest.mark.parametrize(("above", "columns"), [("x,v\nm,s", "vx"), ("Run,A\nx,v", "vx")])
def test_columns_are_chosen_by_the_header_and_not_by_units_or_a_title(tmp_path, above, columns):
    found = read(tmp_path, f"{above}\n{BARE}", columns=tuple(columns))
    np.testing.assert_array_equal(found, ROWS[:, ::-1])


@pytest.mark.parametrize("rest", [[[0.5], [-1.25]], [[0.5, 1.5]], [[3, 4], [7, 2]]])
def test_a_first_row_that_counts_from_0_is_never_lost_in_silence(tmp_path, rest):
    rows = np.array([range(len(rest[0])), *rest])

    def save(path):
        np.savetxt(path, rows, fmt="%g")

    with pytest.warns(UserWarning, match="line 1 is ambiguous.*header = false"):
        read(tmp_path, save)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(read(tmp_path, save, header=False), rows)
        np.testing.assert_array_equal(read(tmp_path, save, header=True), rest)


def outcome(folder, text, piece, block):
    with (
        mock.patch.multiple(long_tables, _PIECE=piece, _BLOCK=block, _BLOCK_FOR_A_COLUMN=0),
        warnings.catch_warnings(record=True, action="always") as said,
    ):
        try:
            return read(folder, text).tolist(), [str(each.message) for each in said]
        except ValueError as error:
            return re.findall(r"line \d+", str(error))


@st.composite
def tables(draw):
    """Regular ones, but for one late line."""
    delimiter = draw(st.sampled_from(",;\t "))
    form = draw(st.sampled_from(["{:.3f}", "{!r}", "{:.0f}", "{:.9E}"]))
    values = np.random.default_rng(draw(st.integers(0, 99))).normal(2, 1, (30, 2)).tolist()
    rows = [[form.format(value).replace("E", "D") for value in row] for row in values]
    if delimiter == ";" and draw(st.booleans()):
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    label = draw(st.sampled_from([[], ['"a b"'], ["p1"]]))
    odd = [[], ["# note"], ["7", "8"], ["7", "NA"], ["7"], ["7", "inf"], ["7", "8", "9", "10"]]
    odd += [["x", "v"], ["7", "8 m"], ["True", "False"], ["7", "8", "9"], ["7", "8", '"a\nb"']]
    rows = [row + label for row in rows]
    rows.insert(draw(st.integers(10, 30)), draw(st.sampled_from(odd)))
    header = draw(st.sampled_from([[], [["x", "v", "who"][: 2 + len(label)]], [["0", "1"]]]))
    return "\n".join(map(delimiter.join, header + rows)) + draw(st.sampled_from(["", "\n\n"]))


@settings(max_examples=40)
@given(tables())
def test_a_long_file_means_what_a_short_one_does(tmp_path_factory, text):
    folder = tmp_path_factory.mktemp("start")
    assert outcome(folder, text, 60, 200) == outcome(folder, text, 10**6, 10**6)


@pytest.mark.parametrize(
    ("header", "form", "decimal"),
    [("x,v\n", "{!r},{!r}", "."), ("", "{!r};{!r}", ","), ("", " {:.17E}  {:.17E}", ".")],
)
def test_plain_lines_are_left_to_pandas_and_read_exactly(tmp_path, header, form, decimal):
    rows = np.random.default_rng(0).normal(size=(5000, 2))
    lines = "\r\n".join(form.format(*row) for row in rows.tolist())
    text = header + lines.replace(".", decimal).replace("E", "D")
    with mock.patch.object(long_tables, "particles_in", wraps=long_tables.particles_in) as slowly:
        np.testing.assert_array_equal(read(tmp_path, text), rows)
    assert slowly.call_count == 1 and len(slowly.call_args.args[0][0].text) < len(text) / 10


def test_single_columns_chosen_columns_and_arrays(tmp_path):
    column = ROWS[:, :1]
    for content in ("0.5\n-2\n0.25", "x\n0.5\n-2\n0.25\n"):
        np.testing.assert_array_equal(read(tmp_path, content), column)
    np.testing.assert_array_equal(read(tmp_path, "0,5\n-2\n0,25\n", decimal=","), column)
    for encoding, stated in [("utf-16-le", "UTF16"), ("utf-16-be", None), ("cp1252", None)]:
        content = f"{BARE * 2000}# gr\u00f6\u00dfe\n".encode(encoding)
        np.testing.assert_array_equal(read(tmp_path, content, encoding=stated), [*ROWS] * 2000)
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
        *(
            (f"x,v\n0.5,{cell}\n0.25,{cell}\n", "a.csv", "line 2, column 'v'.* unit")
            for cell in ("-1.2 m/s", "3 km/hour", "1e-3 m s-1", "1.2\u00b10.1", "1/3", "0.125-101")
        ),
        ("0.5 m,-1.2 m/s\n0.25 m,3 m/s\n", "a.csv", "line 1, column '1': '0.5 m'"),
        ("x,v\n0.5,\n0.25,\n", "a.csv", "line 2 has no value in column 'v'"),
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
