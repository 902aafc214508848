"""The command `mkvjax`."""

from . import interrupts


def main() -> None:
    with interrupts.heeded() as may_have_work:
        from .commands import app  # JAX takes seconds to import.

        may_have_work()
        app(prog_name="mkvjax")
