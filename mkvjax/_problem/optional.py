"""Reads a model's optional methods, whose names an older model may use for something else."""

import types
from collections.abc import Iterator
from typing import Any, NamedTuple

from mkvjax.domains._space import is_domain
from mkvjax.events._kinds import AbstractEvent, takes

from .layout import OnVectors

COMMON, RADIUS = "common_diffusion", "kernel_radius"

_IGNORED = "The model's attribute `{}` is ignored, since {}. Rename it, or {}."


class _Method(NamedTuple):
    """An optional one, in the words of its warnings."""

    arguments: tuple[str, ...]
    in_words: str
    without_it: str
    if_a_helper: str


_METHODS = {
    COMMON: _Method(
        ("x", "law"),
        "of x and the law",
        "there is no common noise",
        "give the helper a name of its own",
    ),
    RADIUS: _Method((), "without arguments", "all pairs count", "let them read a field instead"),
}


def declared_domain(model: Any) -> Any:
    """Whatever the model has under that name."""
    domain = getattr(model, "domain", None)
    return domain if is_domain(domain) else _called(domain)


def declared_events(model: Any) -> list[Any]:
    """Empty unless they are meant to be events."""
    given = _called(getattr(model, "events", None))
    listed = list(given) if isinstance(given, list | tuple | types.GeneratorType) else [given]
    if not any(isinstance(each, AbstractEvent) for each in listed):
        return []
    if not all(isinstance(each, AbstractEvent) for each in listed):
        raise TypeError(
            f"events must list only mkvjax.events.Jump and Barrier objects, got {listed!r:.200}."
        )
    return listed


def has_common_noise(model: Any) -> bool:
    """A method of that name which the model calls itself is one of its helpers."""
    return takes(getattr(model, COMMON, None), 2) and not _uses_itself(model, COMMON)


def declared_radius(model: Any) -> Any:
    """A helper is none. A ready model's radius says nothing of a kernel that replaces its own."""
    if not takes(getattr(model, RADIUS, None), 0) or _uses_itself(model, RADIUS):
        return None
    if _is_ready(_owner_of(model, RADIUS)) and not cuts_itself(model):
        return None
    return _called(getattr(model, RADIUS))


def cuts_itself(model: Any) -> bool:
    """Whether the kernel is a ready model's, which is zero beyond that model's radius."""
    owner = _owner_of(model, RADIUS)
    return _is_ready(owner) and owner is _owner_of(model, "kernel")


def ignored_attributes(model: Any) -> tuple[str, ...]:
    """A warning for each that may have been meant as a part of the equation."""
    notes, domain = [], declared_domain(model)
    if domain is not None and not is_domain(domain):
        why = "it is not made of mkvjax.domains: the particles are not confined"
        notes.append(_IGNORED.format("domain", why, "return a domain such as Periodic(low, high)"))
    events = getattr(model, "events", None)
    if callable(events) and not (declared_events(model) or _uses_itself(model, "events")):
        given = _called(events)
        if not (given is None or (isinstance(given, list | tuple) and not given)):
            why, remedy = "it gives no mkvjax.events", "let events(self) return a list of them"
            notes.append(_IGNORED.format("events", why, remedy))
    for name, method in _METHODS.items():
        given, is_used = getattr(model, name, None), _uses_itself(model, name)
        fits = takes(given, len(method.arguments))
        if fits and is_used:
            why = f"the model's other methods call it, as a helper: {method.without_it}"
            notes.append(_IGNORED.format(name, why, method.if_a_helper))
        elif given is not None and not fits and not is_used:
            why = f"it is no method {method.in_words}: {method.without_it}"
            remedy = f"write {name}({', '.join(['self', *method.arguments])})"
            notes.append(_IGNORED.format(name, why, remedy))
    return tuple(notes)


def _class_of(model: Any) -> type:
    return type(model._inner if isinstance(model, OnVectors) else model)


def _owner_of(model: Any, name: str) -> type | None:
    return next((base for base in _class_of(model).__mro__ if name in vars(base)), None)


def _is_ready(owner: type | None) -> bool:
    return owner is not None and owner.__module__.startswith("mkvjax.models.")


def _called(attribute: Any) -> Any:
    """Its result, if it is a method without arguments."""
    try:
        return attribute() if takes(attribute, 0) else attribute
    except NotImplementedError:
        return attribute


def _uses_itself(model: Any, name: str) -> bool:
    """Whether the methods that make the equation read that attribute, also through helpers."""
    owner = _class_of(model)
    reached = ["drift", "diffusion", "features", "kernel"]
    for method in reached:
        members = [vars(base)[method] for base in owner.__mro__ if method in vars(base)]
        reached += {found for member in members for found in _names_in(member)} - {*reached, name}
        if any(name in _names_in(member) for member in members):
            return True
    return False


def _names_in(member: Any) -> Iterator[str]:
    for wrapper in ("fget", "method", "__wrapped__", "__code__"):
        member = getattr(member, wrapper, member)
    if isinstance(member, types.CodeType):
        yield from member.co_names
        for constant in member.co_consts:
            yield from _names_in(constant)
