"""The subcommands and their options."""

import contextlib
import dataclasses
import importlib.metadata
import json
import re
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal

import jax
import typer

from mkvjax._base.errors import DivergenceError, one_of
from mkvjax._states import Diagram
from mkvjax._studies import config, store
from mkvjax._studies.store.files import sealed
from mkvjax._studies.sweep import CHECKPOINT_SECONDS, Study, run_branches, run_study

from . import catalog, display, hosts
from .failures import plainly, say
from .forecast import forecast, show_forecast
from .reproduction import verdict

app = typer.Typer(
    help="Averages of a McKean-Vlasov SDE, under its invariant measure or in time.\n\n"
    "Try: mkvjax run dawson-adaptive",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_HOSTS = "Several hosts"
File = Annotated[Path, typer.Argument(help="A TOML config, or the name of a shipped one.")]
Stored = Annotated[Path, typer.Argument(help="An output folder, or its results.json.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change the config, as model.sigma=0.6. A sweep runs each of 0.6,0.8.",
    ),
]
Out = Annotated[
    Path | None,
    typer.Option(help="A folder for results and checkpoints. The same command resumes from it."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and no table.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Tell the cost and memory; run nothing.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress bar.")]
Interval = Annotated[float, typer.Option(min=0, help="The seconds between checkpoints.")]
Task = Annotated[
    str | None,
    typer.Option(metavar="I/N", help="Run share I of N, from 0, for a job array. Then merge."),
]
Coordinator = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Where process 0 listens.", rich_help_panel=_HOSTS),
]
Processes = Annotated[
    int | None, typer.Option(min=1, help="How many processes there are.", rich_help_panel=_HOSTS)
]
ProcessId = Annotated[
    int | None, typer.Option(help="This one's number, from 0.", rich_help_panel=_HOSTS)
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mkvjax {importlib.metadata.version('mkvjax')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@app.command()
@plainly
def run(
    file: File,
    settings: Settings = None,
    out: Out = None,
    as_json: AsJson = False,
    dry_run: DryRun = False,
    quiet: Quiet = False,
    checkpoint_every: Interval = CHECKPOINT_SECONDS,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> None:
    """Estimate the observables of a config or, if it has times, their curves."""
    study = _study(file, settings, hosts.join(coordinator, processes, process_id), swept=False)
    if dry_run:
        return _forecast(study, None, as_json)
    _report(_results(study, out, None, quiet, checkpoint_every), out, as_json)


@app.command()
@plainly
def sweep(
    file: File,
    settings: Settings = None,
    out: Out = None,
    task: Task = None,
    as_json: AsJson = False,
    dry_run: DryRun = False,
    quiet: Quiet = False,
    checkpoint_every: Interval = CHECKPOINT_SECONDS,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> None:
    """Run every point of a config's sweep."""
    share = _share(task)
    study = _study(file, settings, hosts.join(coordinator, processes, process_id), swept=True)
    if dry_run:
        return _forecast(study, share, as_json)
    if out is None and not as_json:
        say("Without --out DIR, nothing of this sweep is saved.")
    _report(_results(study, out, share, quiet, checkpoint_every), out, as_json)


@app.command()
@plainly
def branches(
    file: File,
    settings: Settings = None,
    out: Out = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Draw a config's bifurcation diagram: its stationary states, and where they change."""
    path = _located(file)
    _draw(config.read_table(path), settings, config.UserCode(path.parent), out, as_json, quiet)


@app.command()
@plainly
def rerun(
    stored: Stored,
    settings: Settings = None,
    out: Out = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Run a stored result again from its own record, and say whether the numbers agree."""
    before = store.load(stored)
    # A folder that holds the run already would only be read.
    is_a_check = not (settings or (out and store.header_in(out.expanduser())))
    if isinstance(before, Diagram):
        header = store.diagrams.header_of(stored)
        code = config.UserCode(Path(header.directory or "."), header.sources)
        table = header.config | {"branches": header.config["branches"] | {"solver": before.solver}}
        now = _draw(table, settings, code, out, as_json, quiet)
        return say(verdict(before, now)) if is_a_check else None
    header = before.header
    if header.origin != "config":
        raise ValueError(f"{stored} was made from Python, and has no config. Run its script again.")
    code = config.UserCode(Path(header.directory or "."), header.sources)
    table = config.apply_settings(header.config | {"sweep": header.grid}, settings or [])
    with contextlib.redirect_stdout(sys.stderr):
        study = config.study_of(table, code)
        found = store.compare(header, study.header(), study.fingerprint_of_format_1)
        if found.difference and not settings:
            warnings.warn(f"This is not quite the stored run: {found.difference}.", stacklevel=1)
    results = _results(study, out, None, quiet, CHECKPOINT_SECONDS)
    _report(results, out, as_json)
    if is_a_check:
        say(verdict(before, results))


@app.command()
@plainly
def show(stored: Stored, as_json: AsJson = False) -> None:
    """Print a stored result, or the finished points of a sweep that is under way."""
    results = store.load(stored)
    if isinstance(results, Diagram):
        return _report_diagram(results, store.diagrams.header_of(stored), None, as_json)
    if not results.points:
        raise ValueError(f"{stored} holds no finished point yet.")
    _report(results, None, as_json)


@app.command()
@plainly
def merge(
    folders: Annotated[list[Path], typer.Argument(help="The folders that the tasks wrote to.")],
    out: Annotated[Path | None, typer.Option(help="Where to; by default the one folder.")] = None,
    partial: Annotated[bool, typer.Option("--partial", help="Allow missing points.")] = False,
) -> None:
    """Join the tasks of a job array into one results.csv and results.json."""
    if out is None and (len(folders) > 1 or folders[0].is_file()):
        raise ValueError("Name the folder to merge into, with --out DIR.")
    out = out or folders[0]
    results = store.merge(folders, out, partial)
    display.show_warnings(results)
    print(f"Merged {len(results.points)} of {results.header.size} points into {out}.")


@app.command()
@plainly
def plot(
    stored: Stored,
    kind: Annotated[
        Literal["running", "curve", "density", "sweep", "phase"] | None,
        typer.Option(help="By default the one that suits the result.", case_sensitive=False),
    ] = None,
    observable: Annotated[str | None, typer.Option(help="By default the first.")] = None,
    index: Annotated[int, typer.Option(help="Which of the observable's outputs.")] = 0,
    x: Annotated[str | None, typer.Option(help="The swept key along the x axis.")] = None,
    y: Annotated[str | None, typer.Option(help="The swept key along a heat map's y axis.")] = None,
    threshold: Annotated[
        float | None, typer.Option(help="The size above which a phase is ordered.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="A .png, .pdf or .svg file to write.")] = None,
) -> None:
    """Draw a stored result."""
    from .pictures import draw  # Only this subcommand should wait for Matplotlib.

    print(f"Wrote {draw(stored, kind, observable, index, x, y, threshold, out)}.")


@app.command()
@plainly
def models(
    name: Annotated[
        str | None, typer.Argument(help="A model, method, observable or FILE.py:Class to describe.")
    ] = None,
) -> None:
    """List the models, methods and observables, with their parameters."""
    if name is None:
        return catalog.show_catalog()
    catalog.describe(name)


@app.command()
@plainly
def init(
    file: Annotated[Path, typer.Argument(help="The config to write.")] = Path("config.toml"),
    like: Annotated[str, typer.Option(help="The shipped config to start from.")] = "starter",
) -> None:
    """Write a config to start from. It overwrites nothing."""
    shipped = config.shipped_configs()
    source = shipped[one_of("config", like, shipped)]
    named = re.findall(r'^[^#\n]*"(\w+\.py):', source.read_text(), re.MULTILINE)
    copies = {file: source} | {file.parent / name: source.parent / name for name in named}
    for path, original in copies.items():
        if path.exists() and (path == file or path.read_bytes() != original.read_bytes()):
            raise ValueError(f"{path} exists already. Name another file or folder.")
    file.parent.mkdir(parents=True, exist_ok=True)
    for path, original in copies.items():
        path.write_bytes(original.read_bytes())
    print(f"Wrote {' and '.join(map(str, copies))}. Next: mkvjax run {file}")


@app.command()
@plainly
def device() -> None:
    """Check and benchmark the device that JAX finds."""
    from . import workloads
    from .device_check import check_device

    checks = check_device()
    rows = ([check.name, "ok" if check.passed else "FAILED", check.detail] for check in checks)
    display.show_table(["check", "result", "detail"], rows)
    if not all(check.passed for check in checks):
        raise typer.Exit(1)
    print("\nmkvjax / plain JAX, both under jit:", flush=True)
    columns = ["work", "clouds x N x steps", "microseconds a step", "launches a step", "MiB"]
    display.show_table(columns, workloads.timed_on(jax.local_devices()[0]), numeric=3)


def _located(file: Path) -> Path:
    path = config.locate(file)
    if file.suffix and path != file.expanduser():
        say(f"There is no {file} here, so this is the shipped config {path.stem}.")
    return path


def _draw(
    table: dict[str, Any],
    settings: list[str] | None,
    code: config.UserCode,
    out: Path | None,
    as_json: bool,
    quiet: bool,
) -> Diagram:
    with contextlib.redirect_stdout(sys.stderr):
        study = config.branch_study_of(config.apply_settings(table, settings or []), code)
        header, diagram = run_branches(study, out and out.expanduser(), not quiet)
    _report_diagram(diagram, header, out, as_json)
    return diagram


def _report_diagram(
    diagram: Diagram, header: store.Header, out: Path | None, as_json: bool
) -> None:
    if as_json:
        content, version = (
            store.diagrams.as_json(header, diagram),
            store.diagrams.version_of(diagram),
        )
        print(sealed("diagram", content, version), end="")
    else:
        print(dataclasses.replace(diagram, warnings=()), flush=True)
    display.show_warnings(diagram)
    if out is not None:
        say(f"The results are in {out}.")


def _study(file: Path, settings: list[str] | None, has_peers: bool, swept: bool) -> Study:
    path = _located(file)
    table = config.apply_settings(config.read_table(path), settings or [], sweeps=swept)
    if table.pop("branches", None):
        say("This runs the config without its [branches]; `mkvjax branches` runs that.")
    if swept and not table["sweep"]:
        raise ValueError(f'{file} has no [sweep]. Add one, with a line like "seed" = [0, 1, 2].')
    if table["sweep"] and not swept:
        say("This runs the config without its [sweep]; `mkvjax sweep` runs that.")
        table["sweep"] = {}
    if has_peers and str(table.setdefault("devices", "all")).lower() != "all":
        raise ValueError('A run on several hosts uses all their devices: set devices = "all".')
    with contextlib.redirect_stdout(sys.stderr):  # A user's code may print.
        return config.study_of(table, config.UserCode(path.parent))


def _share(task: str | None) -> tuple[int, int] | None:
    if task is None:
        return None
    if not (numbers := re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", task)):
        raise ValueError(f"--task must be I/N, as 0/8 for the first of eight, got {task!r}.")
    return int(numbers[1]), int(numbers[2])


def _forecast(study: Study, task: tuple[int, int] | None, as_json: bool) -> None:
    with contextlib.redirect_stdout(sys.stderr):
        found = forecast(study, task)
    if as_json:
        print(json.dumps(found, allow_nan=False))
    else:
        show_forecast(found)
    if not found["fits"]:
        raise MemoryError("This would not fit in memory. Use fewer particles or clouds.")


def _results(
    study: Study, out: Path | None, task: tuple[int, int] | None, quiet: bool, interval: float
) -> store.SweepResult:
    with contextlib.redirect_stdout(sys.stderr):
        results = run_study(study, out and out.expanduser(), task, not quiet, interval)
    if jax.distributed.is_initialized() and jax.process_index() > 0:
        raise typer.Exit(int(bool(results.points) and not any(p.estimates for p in results.points)))
    return results


def _report(results: store.SweepResult, out: Path | None, as_json: bool) -> None:
    points = results.points
    if as_json:
        print(sealed("results", results.as_json(), results.header.format_version), end="")
    else:
        display.show_results(results)
    sys.stdout.flush()
    display.show_warnings(results)
    if out is not None:
        say(f"The results are in {out}.")
    if failed := sum(point.status == "failed" for point in points):
        raise ValueError(
            f"{failed} of {len(points)} points could not be run; the reasons are above."
        )
    if points and all(point.status == "diverged" for point in points):
        raise DivergenceError("Every point diverged.")
