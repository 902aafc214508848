"""Draws a study's bifurcation diagram, from where its folder has got to."""

import contextlib
import math
import warnings
from pathlib import Path

import jax

from mkvjax._adaptive import Adaptive
from mkvjax._api.states import Question, checked_sweep, map_for
from mkvjax._base.context import insulated
from mkvjax._base.progress import progress_bar
from mkvjax._states import ContinuationState, Diagram, draw_diagram
from mkvjax._studies.store import Folder, Header, diagrams

from .study import Study


@insulated()
def run_branches(study: Study, out: Path | None, progress: bool) -> tuple[Header, Diagram]:
    header, job, state = study.header(), study.job(0), ContinuationState()
    given, goals = study.config["branches"], job.method
    question = Question(
        job.model, job.f, job.x0, given["parameter"], given["span"], given.get("search")
    )
    checked_sweep(job.problem, given["parameter"], given["span"])  # before a folder is made
    assert isinstance(goals, Adaptive)
    solver = given.get("solver", "particles" if goals.scheme else "auto")

    def save(diagram: Diagram) -> None:
        if out is not None:
            diagrams.write(out, diagrams.Stored(header, diagram, state))

    with contextlib.ExitStack() as stack:
        if out is not None:
            folder = stack.enter_context(Folder(out, header).held())
            stored = diagrams.held_in(folder)
            folder.warn_of_doubts()
            if stored and solver not in ("auto", began := stored.progress.solver):
                warnings.warn(
                    f"The diagram in {out} keeps the solver that began it: {began}.", stacklevel=1
                )
            if stored and (stored.progress.finished_at or math.inf) <= goals.tol:
                diagrams.write_table(out, stored.diagram, keeps_edits=True)
                return stored.header, stored.diagram
            state, solver = (stored.progress, stored.progress.solver) if stored else (state, solver)
            folder.take_over()
        with jax.enable_x64(job.x64), progress_bar(progress) as monitor:
            key = jax.random.key(job.seed)
            with map_for(question, solver, goals, key, job.placement, monitor) as map:
                diagram = draw_diagram(map, state, goals.tol, monitor, save)
        save(diagram)
    return header, diagram
