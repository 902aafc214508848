"""Joins the processes of a run on several hosts."""

import os
import re
import sys

import jax


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> bool:
    """Whether the run has several processes. All three are given: nothing is detected."""
    if (coordinator, processes, process_id) == (None, None, None):
        return False
    if coordinator is None or processes is None or process_id is None:
        raise ValueError("--coordinator, --processes and --process-id go together: give all three.")
    address = re.fullmatch(r"(.+):(\d+)", coordinator)
    if address is None or not 0 < int(address[2]) < 2**16:
        raise ValueError(f"--coordinator must be HOST:PORT, got {coordinator!r}.")
    if not 0 <= process_id < processes:
        raise ValueError(f"--process-id must be from 0 to {processes - 1}, got {process_id}.")
    _keep_native_output_off_stdout()
    # That service would swallow SIGTERM.
    jax.config.update("jax_enable_preemption_service", False)
    is_local = address[1] in ("127.0.0.1", "localhost", "[::1]")
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator if is_local else None,
    )
    return True


def _keep_native_output_off_stdout() -> None:
    """The collectives' library greets on descriptor 1, which would spoil the JSON."""
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", buffering=1, encoding=sys.stdout.encoding)
    os.dup2(2, 1)
