"""The pages of the manual, and their examples."""

import contextlib
import io
import pathlib
import re
import sys
import types

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# A block of text right after one of Python is its output.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)


def run_examples(page):
    """The names that they define; and for each the output that is shown, and the real one."""
    module, outputs = types.ModuleType("example"), []
    sys.modules[module.__name__] = module
    try:
        for source, shown in EXAMPLE.findall(page.read_text()):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(source, str(page), "exec"), vars(module))
            outputs.append((shown, printed.getvalue()))
    finally:
        del sys.modules[module.__name__]
    return vars(module), outputs
