"""Draws a study's bifurcation diagram, from where its folder has got to."""

import contextlib
import math
from pathlib import Path

import jax

from mkvjax._adaptive import Adaptive
from mkvjax._api.states import checked_sweep, frozen_map
from mkvjax._base.context import insulated
from mkvjax._base.progress import progress_bar
from mkvjax._states import ContinuationState, Diagram, draw_diagram
from mkvjax._studies.store import Folder, Header, diagrams

from .study import Study


@insulated()
def run_branches(study: Study, out: Path | None, progress: bool) -> tuple[Header, Diagram]:
    header, job, state = study.header(), study.job(0), ContinuationState()
    sweep, goals = checked_sweep(job.problem, **study.config["branches"]), job.method
    assert isinstance(goals, Adaptive)

    def save(diagram: Diagram) -> None:
        if out is not None:
            diagrams.write(out, diagrams.Stored(header, diagram, state))

    with contextlib.ExitStack() as stack:
        if out is not None:
            folder = stack.enter_context(Folder(out, header).held())
            stored = diagrams.held_in(folder)
            folder.warn_of_doubts()
            if stored and (stored.progress.finished_at or math.inf) <= goals.tol:
                diagrams.write_table(out, stored.diagram, keeps_edits=True)
                return stored.header, stored.diagram
            state = stored.progress if stored else state
            folder.take_over()
        with jax.enable_x64(job.x64), progress_bar(progress) as monitor:
            key = jax.random.key(job.seed)
            map = frozen_map(job.problem, sweep, goals, key, job.placement, monitor)
            diagram = draw_diagram(map, state, goals.tol, monitor, save)
        save(diagram)
    return header, diagram
