"""What a study would cost, without running it."""

from typing import Any

from mkvjax._loop.capacity import in_units, least_available
from mkvjax._studies.sweep import Study
from mkvjax._studies.sweep.study import at_point


def forecast(study: Study, task: tuple[int, int] | None) -> dict[str, Any]:
    """Cost and memory are None where an adaptive method will choose them."""
    study.header()
    costs, sizes, numbers = [], [], study.numbers(task)
    for number in numbers:
        job = study.job(number)
        with at_point(study.parameters(number)):
            costs.append(job.cost)
            sizes.append(job.bytes_needed)
    available = least_available(study.job(0).placement)
    return {
        "points": len(numbers),
        "cost": sum(costs) if all(costs) else None,
        "memory_bytes": max(sizes, default=0) if all(costs) else None,
        "available_bytes": available,
        "fits": max(sizes, default=0) <= available,
        "config": study.config,
        "grid": study.grid,
    }


def show_forecast(found: dict[str, Any]) -> None:
    print(f"Points: {found['points']:,}")
    if found["cost"] is None:
        print("Cost and memory: the method chooses them as it runs, within its budget.")
        return
    print(f"Cost: {found['cost']:,} kernel evaluations or, without a kernel, particle-steps")
    needed, available = in_units(found["memory_bytes"]), in_units(found["available_bytes"])
    print(f"Memory: about {needed} on each device, of {available} available")
