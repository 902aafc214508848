"""The command `mkvjax`."""

import signal

from .commands import app


def main() -> None:
    # A scheduler ends a job with SIGTERM, which should save the work as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    app(prog_name="mkvjax")
