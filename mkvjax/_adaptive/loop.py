"""The one loop: look, take the first rule that applies, and look again.

A rule is a pure function of a state, which says what to run, and of what running it has shown. It
returns None if it has nothing to say.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Self, TypeVar

from .interface import Solved
from .reasons import GiveUp, Reason

State = TypeVar("State")
Seen = TypeVar("Seen")


class Value:
    """A frozen dataclass, of which rules make changed copies."""

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # pyright: ignore[reportArgumentType]


class Retry(NamedTuple, Generic[State]):
    """Runs this state, and begins again with the first rule."""

    state: State
    words: str


class Note(NamedTuple, Generic[State]):
    """Goes on to the next rule with this state."""

    state: State
    words: str = ""


class Solve(NamedTuple):
    """Tries to solve for the stationary state, and goes on to the next rule if that fails."""


class Accept(NamedTuple):
    words: str


Action = Retry[State] | Note[State] | Solve | Accept | GiveUp | None
Rule = Callable[[State, Seen], Action[State]]


def follow(
    rules: Sequence[Rule[State, Seen]],
    state: State,
    look: Callable[[State], Seen],
    solve: Callable[[], Solved | None],
    history: list[str],
) -> tuple[State, Accept | Solved | GiveUp]:
    """The last state, and how it ended. The last rule must always apply."""
    seen = None
    while True:
        try:
            seen = look(state)
        except GiveUp as stop:
            return state, stop
        except MemoryError as error:
            if seen is None:  # Nothing at all fits.
                raise
            return state, GiveUp(Reason.MEMORY, text=error)
        for rule in rules:
            action = rule(state, seen)
            action = solve() if isinstance(action, Solve) else action
            if isinstance(action, Retry | Note | Accept) and action.words:
                history.append(action.words)
            if isinstance(action, Accept | Solved | GiveUp):
                return state, action
            state = state if action is None else action.state
            if isinstance(action, Retry):
                break
