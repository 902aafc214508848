"""Imports point one way: between the stages, and between the files of a stage."""

import ast
import graphlib
import importlib.util
import pathlib

import mkvjax

PACKAGE = pathlib.Path(mkvjax.__file__).parent
STAGES = [
    *("_base", "_trace", "domains", "_problem", "_laws", "_steps", "_loop", "_averages"),
    *("_estimators", "_adaptive", "_states", "_api", "models", "_studies", "plots", "_cli"),
]
FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for stage in STAGES
    for path in (PACKAGE / stage).rglob("*.py")
}


def imported_by(module):
    """Also within functions, and for type checking only."""
    package = module if FILES[module].name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield f"{base}.{alias.name}" if f"{base}.{alias.name}" in FILES else base


def test_imports_point_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(STAGES)
    assert {path.stem for path in PACKAGE.glob("*.py")} == {"__init__", "__main__"}
    graph = {
        module: {name for name in imported_by(module) if name.partition(".")[0] == "mkvjax"}
        for module in FILES
    }
    for module, targets in graph.items():
        earlier = STAGES[: STAGES.index(module.split(".")[1]) + 1]
        for target in targets:
            assert target in FILES and target.split(".")[1] in earlier, (module, target)
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle
