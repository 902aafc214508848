"""Runs the examples of some pages of the manual, and keeps the pictures that those pages show.

    python scripts/draw_pictures.py docs/tutorial.md docs/problems/*.md

It also prints what the examples print, for the pages' blocks of output.
"""

import contextlib
import pathlib
import re
import shutil
import sys
import tempfile

sys.path.append(str(pathlib.Path(__file__).parents[1] / "tests"))

from manual import run_examples


def main():
    for page in [pathlib.Path(name).resolve() for name in sys.argv[1:]]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for _, printed in run_examples(page)[1]:
                print(printed, end="", flush=True)
            for link in re.findall(r"\]\((\S+\.png)\)", page.read_text()):
                if (drawn := pathlib.Path(pathlib.Path(link).name)).exists():
                    shutil.copy(drawn, page.parent / link)


if __name__ == "__main__":
    main()
