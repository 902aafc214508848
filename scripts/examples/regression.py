"""Bayesian linear regression on a CSV file, sampled with ALDI.

The model is response ~ Normal(intercept + slopes . predictors, sigma), with flat priors on the
intercept, the slopes and log sigma. Without a file it fits the diabetes data of Efron, Hastie,
Johnstone and Tibshirani (2004), which scikit-learn ships.
"""

import argparse
import pathlib
import sys
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

import mkvjax as mk
from mkvjax._studies.config.tables import TableError, as_numbers, holds_numbers, read_cells

# With fewer, the posterior's tails are too heavy for its variance to have an error bar.
_FEWEST_SPARE_ROWS = 10


class LogPosterior(eqx.Module):
    """Of (coefficients, log sigma). A step costs the same however many rows there are."""

    triangle: Float[np.ndarray, "d d"]  # R of the QR decomposition of (design, response)
    rows: float

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, ""]:
        residuals = jnp.dot(self.triangle, x.at[-1].set(-1), precision="highest")
        return -self.rows * x[-1] - jnp.sum(residuals**2) * jnp.exp(-2 * x[-1]) / 2


class Scatter(eqx.Module):
    centre: Float[np.ndarray, " d"]
    widths: Float[np.ndarray, " d"]

    def __call__(self, key: PRNGKeyArray) -> Float[Array, " d"]:
        return self.centre + self.widths * jax.random.normal(key, self.centre.shape)


def with_sigma(x: Float[Array, " d"]) -> Float[Array, " d"]:
    return x.at[-1].set(jnp.exp(x[-1]))


def mean_and_variance(x: Float[Array, " d"], law: mk.Law) -> dict[str, Float[Array, " d"]]:
    """ALDI's particles are independent in equilibrium, so a cloud's sample variance is unbiased."""
    count, centre = len(law.particles), jax.vmap(with_sigma)(law.particles).mean(0)
    return {"mean": with_sigma(x), "variance": (with_sigma(x) - centre) ** 2 * count / (count - 1)}


def fit(table: pd.DataFrame, horizon: float, seed: int) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The posterior's summary, and the run's warnings. The last column is the response."""
    data = np.column_stack([np.ones(len(table)), table])
    triangle, (rows, dim) = np.linalg.qr(data, mode="r"), data.shape
    names = ["intercept", *table.columns[:-1], "sigma"]
    if rows < dim - 1 + _FEWEST_SPARE_ROWS:
        raise TableError(
            f"{dim - 1} coefficients need {dim - 1 + _FEWEST_SPARE_ROWS} complete rows, and there "
            f"are {rows}. Choose fewer --predictors."
        )
    lengths = np.linalg.norm(data, axis=0)
    for name in table.columns[(abs(np.diag(triangle)) <= 1e-10 * lengths)[1:]]:
        raise TableError(
            f"column {name!r} is constant, or a linear function of those before it, so there is "
            "no posterior. Choose other --predictors."
        )
    # A small ball about the least-squares fit, which ALDI inflates to the posterior's shape.
    sigma = abs(triangle[-1, -1]) / np.sqrt(rows)
    centre = np.append(np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1]), np.log(sigma))
    x0 = Scatter(centre, np.append(sigma / lengths[:-1], rows**-0.5))
    model = mk.models.ALDI(LogPosterior(triangle, rows), speed_limit=10)
    method = mk.CAEA(horizon=horizon, dt=0.01, particles=4 * dim, clouds=8, burn_in=horizon / 4)
    result = mk.estimate(model, mean_and_variance, method, x0=x0, key=jax.random.key(seed))
    value, stderr = jax.device_get((result.value, result.stderr))
    sd = np.sqrt(value["variance"])
    summary = {
        "mean": value["mean"],
        "mean_error": stderr["mean"],
        "sd": sd,
        "sd_error": stderr["variance"] / (2 * sd),
    }
    return pd.DataFrame(summary, index=names), result.warnings


def chosen_columns(
    cells: pd.DataFrame,
    response: str | None,
    predictors: list[str] | None,
    is_numeric: Callable[[pd.Series], bool],
) -> pd.DataFrame:
    """The predictors and then the response; by default, the columns of numbers."""

    def column(name: str) -> str:
        alike = [each for each in cells if each.casefold() == name.strip().casefold()]
        if name not in cells and len(alike) != 1:
            raise TableError(f"there is no column {name!r}. Choose from: {', '.join(cells)}.")
        return name if name in cells else alike[0]

    numeric = [name for name in cells if is_numeric(cells[name])]
    if response is None and not numeric:
        raise TableError("no column holds plain numbers.")
    response = numeric[-1] if response is None else column(response)
    if predictors is None:
        predictors = [name for name in numeric if name != response]
        if words := [name for name in cells if name not in [*numeric, response]]:
            note(f"Left out, as not plain numbers: {', '.join(words)}.")
    predictors = list(dict.fromkeys(map(column, predictors)))
    if not predictors or response in predictors:
        raise TableError(f"it needs a column of numbers besides the response, {response!r}.")
    return cells[[*predictors, response]]


def load(arguments: argparse.Namespace) -> pd.DataFrame:
    choice = arguments.response, arguments.predictors
    if arguments.file is None:
        try:
            from sklearn.datasets import load_diabetes
        except ImportError as error:
            raise TableError("name a CSV file, or install scikit-learn.") from error
        table = load_diabetes(as_frame=True, scaled=False).frame
        return chosen_columns(table, *choice, pd.api.types.is_numeric_dtype)
    cells = chosen_columns(read_cells(arguments.file, arguments.encoding), *choice, holds_numbers)
    table = as_numbers(cells, arguments.decimal)
    if len(lines := table.index[table.isna().any(axis=1)]):
        note(f"Skipped {len(lines)} rows with a missing value, the first on line {lines[0]}.")
    return table.dropna()


def note(text: str) -> None:
    print(text, file=sys.stderr)


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=pathlib.Path)
    parser.add_argument("--response", help="a column's name (default: the last with numbers)")
    parser.add_argument("--predictors", nargs="+", help="(default: all others with numbers)")
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    parser.add_argument("--encoding", help="of a file that is not Unicode (default: cp1252)")
    parser.add_argument("--horizon", type=float, default=120, help="a quarter is burn-in")
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args(argv)


def main(argv: list[str] | None = None) -> None:
    arguments = parse(argv)
    try:
        table = load(arguments)
        with jax.enable_x64(True):
            summary, warnings = fit(table, arguments.horizon, arguments.seed)
    except (OSError, ValueError, mk.DivergenceError) as error:
        raise SystemExit(f"{arguments.file or 'diabetes'}: {error}") from error
    print(f"Posterior for {table.columns[-1]!r}, from {len(table)} rows")
    digits = {name: ("{:.2g}" if "error" in name else "{:.6g}").format for name in summary}
    print(summary.to_string(formatters=digits))
    for warning in warnings:
        note(f"Warning: {warning}")


if __name__ == "__main__":
    main()
