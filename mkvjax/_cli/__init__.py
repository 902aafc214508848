"""The command `mkvjax`."""

from . import interrupts


def main() -> None:
    with interrupts.heeded() as may_have_work:
        from .cache import keep_programs  # JAX takes seconds to import.
        from .commands import app

        keep_programs()
        may_have_work()
        app(prog_name="mkvjax")
