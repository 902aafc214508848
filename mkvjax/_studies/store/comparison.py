"""Whether the points of two headers may be mixed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .files import digest
from .records import GOALS, Header

_OTHER_CODE = "the model, an observable or the start computes something else"
_PROBE_TOLERANCE = 1e-4


class Comparison(NamedTuple):
    """In words. With neither, the two are the same."""

    difference: str | None = None
    doubt: str | None = None


def compare(
    stored: Header, now: Header, as_format_1: Callable[[], str] | None = None
) -> Comparison:
    """`as_format_1` gives the fingerprint that `now` would have had in that format."""
    here, there = stored.settings(without=GOALS), now.settings(without=GOALS)
    for key in [*here, *there]:
        if digest(here.get(key)) != digest(there.get(key)):
            return Comparison(_in_words(key, here.get(key), there.get(key)))
    if stored.fingerprint == now.fingerprint:
        if not now.calls_back:
            return Comparison()
        return _by_probes(stored, now, "the code runs a callback, which a trace cannot see into")
    # A fingerprint is that of a trace, which another version of a library makes otherwise.
    changed = [n for n, v in stored.versions.items() if v != now.versions.get(n) and n != "python"]
    if not changed and stored.fingerprint_format == now.fingerprint_format:
        return Comparison(_OTHER_CODE)
    if stored.origin == now.origin == "config" and not (stored.sources or now.directory):
        return Comparison()
    names = ", ".join(f"{name} {stored.versions[name]}" for name in changed or ["mkvjax"])
    found = _by_probes(stored, now, f"they were made with {names}")
    is_checked = bool(stored.probes and now.probes)
    if stored.fingerprint_format == 1 and as_format_1 and not {"jax", "jaxlib"} & set(changed):
        is_checked = True
        if as_format_1() != stored.fingerprint:
            return Comparison(_OTHER_CODE)
    has_same_text = bool(now.sources) and stored.sources == now.sources
    return found._replace(doubt=None) if is_checked and has_same_text else found


def _in_words(key: str, stored: Any, now: Any) -> str:
    was, found = f"{stored!r:.60}", f"{now!r:.60}"
    if was == found and isinstance(stored, list):  # They differ beyond what is shown.
        if len(stored) != len(now):
            return f"{key} has {len(stored)} values there, not {len(now)}"
        place = next(n for n, each in enumerate(stored) if digest(each) != digest(now[n]))
        return _in_words(f"{key}[{place}]", stored[place], now[place])
    return f"{key} is {was} there, not {found}"


def _by_probes(stored: Header, now: Header, why: str) -> Comparison:
    for was, found in zip(stored.probes or [], now.probes or [], strict=False):
        if was and found:
            if len(was) != len(found):
                return Comparison(_OTHER_CODE)
            # Each function has a weighted sum of its values, and the sum of their sizes.
            first, second = np.reshape([was, found], (2, -1, 2))
            if np.any(abs(first - second) > _PROBE_TOLERANCE * first[:, 1:]):
                return Comparison(_OTHER_CODE)
    return Comparison(doubt=f"{why}, so a change to the model or an observable could go unseen")
