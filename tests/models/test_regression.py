import pathlib
import runpy

import jax
import numpy as np
import pytest
from cases import posteriors

from mkvjax._studies.config.tables import as_numbers, read_cells

ROOT = pathlib.Path(__file__).parents[2]
POSTERIORDB = ROOT.parent / "shared" / "posteriordb"
PLAIN = "größe,price\n1.5,1200.25\n-2,30\n0.25,4.5\n"
NUMBERS = [[1.5, 1200.25], [-2, 30], [0.25, 4.5]]


@pytest.fixture
def regression(monkeypatch):
    """Runs the script as the shell does, but in this process, which has JAX loaded."""

    def run(*arguments):
        script = str(ROOT / "scripts" / "examples" / "regression.py")
        monkeypatch.setattr("sys.argv", [script, *map(str, arguments)])
        runpy.run_path(script, run_name="__main__")

    return run


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.long
def test_the_printed_posterior_is_students(regression, saved, capsys):
    generator = np.random.default_rng(0)
    years = np.arange(1990.0, 2020.0)
    sales = 3e6 + 2e4 * years + 1e5 * generator.normal(size=30)
    rows = "".join(f"{sale};Oslo;{year}\n" for sale, year in zip(sales, years, strict=True))
    regression(saved(f"Sales;town;year\n{rows};Oslo;2021"), "--response", "sales")
    output = capsys.readouterr()
    printed = np.array([line.split()[1:] for line in output.out.splitlines()[2:4]], float)
    mean, mean_error, sd, sd_error = printed.T

    design = np.column_stack([np.ones(30), years])
    centre, squares, *_ = np.linalg.lstsq(design, sales)
    spread = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / (30 - 2 - 2))
    assert np.all(abs(mean - centre) < 4 * mean_error) and np.all(mean_error < 0.03 * spread)
    assert np.all(abs(sd - spread) < 4 * sd_error) and np.all(sd_error < 0.02 * spread)
    assert "town" in output.err and "line 32" in output.err and "Warning" not in output.err


def test_the_default_data_are_the_diabetes_study_in_its_own_units(regression, capsys):
    with pytest.raises(SystemExit, match="from: age, sex, bmi, bp, s1, s2, s3, s4, s5, s6, target"):
        regression("--response", "weight")
    regression("--predictors", "age")
    title, _, _, slope, *_ = capsys.readouterr().out.splitlines()
    assert title == "Posterior for 'target', from 442 rows"
    table = pytest.importorskip("sklearn.datasets").load_diabetes(as_frame=True, scaled=False).frame
    mean, error = map(float, slope.split()[1:3])
    assert abs(mean - np.polyfit(table.age, table.target, 1)[0]) < 4 * error < 0.05


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("cp1252"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        "Prices of 2024,\n,\n" + PLAIN.replace("\n", ",\n\n"),
        PLAIN.replace("1200.25", '"1,200.25"').replace("-", "\u2212").replace("30", " 3e1 "),
        ",größe,price\n0,1.5,1200.25\n1,-2,30\n2,NA,7\n3,0.25,4.5",
    ],
    ids=["plain", "bom", "windows", "utf-16", "german", "title", "typeset", "index and gap"],
)
def test_files_as_people_save_them(saved, content):
    table = as_numbers(read_cells(saved(content))).dropna()
    assert list(table) == ["größe", "price"]
    np.testing.assert_array_equal(table, NUMBERS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "found no table"),
        ("1,2\n3,4\n", "found no table"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
        (PLAIN.replace("30", "#DIV/0!"), "line 3, column 'price': '#DIV/0!'"),
        ("a,b,c\n1,2,3 kg\n2,5,4 kg\n", "line 2, column 'c': '3 kg'"),
        ("a;b\n1,234;5\n2,345;6\n", "decimals or thousands"),
        ("a;b\n1.234;5\n2.345;6\n", "decimals or thousands"),
        (PLAIN + "1,2,3\n", "line 5 has 3 cells"),
        (PLAIN + "Total,1234.75\n", "line 5 is a summary"),
        (PLAIN, "need 12 complete rows"),
        ("a,b,c\n" + "".join(f"{i},{2 * i},{i * i}\n" for i in range(20)), "'b' is constant, or"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(regression, saved, content, message):
    with pytest.raises(SystemExit, match=message):
        regression(saved(content))


@pytest.mark.skipif(not POSTERIORDB.is_dir(), reason="../shared/posteriordb is absent")
@pytest.mark.parametrize("name", ["kidiq", "kilpisjarvi_mod"])
def test_aldi_matches_posteriordb_in_float32(name):
    found = posteriors.aldi(posteriors.load(POSTERIORDB, name, np.float32), 300, jax.random.key(0))
    reference = posteriors.POSTERIORS[name]
    assert np.all(abs(found.means - reference.means) < 0.05 * np.array(reference.sds))
    np.testing.assert_allclose(found.sds, reference.sds, rtol=0.05)
    assert found.warnings == ()
