"""Reads from a compiled program how many kernels it launches, and what memory it takes."""

import collections
import functools
import re
from typing import NamedTuple

import jax

_LAUNCHES = ("fusion", "copy", "custom-call", "sort", "fft")


class Report(NamedTuple):
    launches: float  # a step
    mebibytes: float  # of temporary buffers


def report(program: jax.stages.Compiled, steps: int) -> Report:
    """A loop whose length is an argument counts once."""
    bodies, name = collections.defaultdict(list), ""
    for line in (program.as_text() or "").splitlines():
        if head := re.match(r"(ENTRY )?%([\w.-]+) .*\{$", line):
            name = "entry" if head[1] else head[2]
        elif operation := re.search(r" = .*? ([a-z][\w-]*)\(", line):
            bodies[name].append((operation[1], line))

    @functools.cache
    def launches(name: str) -> int:
        total = 0
        for operation, line in bodies[name]:
            inner = re.findall(r"%([\w.-]+)", line.partition("), ")[2] or "")
            called = [each for each in inner if each in bodies]
            if operation == "while":
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                body = re.findall(r"body=%([\w.-]+)", line)[0]
                total += (int(trips[1]) if trips else 1) * launches(body)
            elif operation in ("conditional", "call", "async-start"):
                total += max(map(launches, called), default=0)
            else:
                total += operation in _LAUNCHES
        return total

    temporary = getattr(program.memory_analysis(), "temp_size_in_bytes", 0)
    return Report(launches("entry") / steps, temporary / 2**20)
