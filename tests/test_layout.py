"""Imports point one way: between the stages, and between the files of a stage."""

import ast
import graphlib
import importlib.util
import pathlib

import mkvjax

PACKAGE = pathlib.Path(mkvjax.__file__).parent
STAGES = [
    *("_trace", "_base", "domains", "events", "_problem", "_laws", "_steps", "_loop", "_averages"),
    *("_estimators", "_adaptive", "_density", "_states", "_api", "models", "_studies", "plots"),
    "_cli",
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


INNER_INTERFACES = ("jax.core", "jax.extend", "jax.interpreters", "jax._src")


def names_in(module):
    """All dotted names that it imports or writes."""
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.alias):
            yield node.name
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)


def test_one_folder_handles_jaxprs_and_one_file_knows_tracers():
    def users(is_meant):
        return {module for module in FILES if any(map(is_meant, names_in(module)))}

    inner = users(lambda name: name.startswith(INNER_INTERFACES))
    inner |= users(lambda name: name.endswith((".make_jaxpr", ".eqns", ".aval")))
    assert {module.split(".")[1] for module in inner} == {"_trace"}
    assert users(lambda name: name.endswith(".Tracer")) == {"mkvjax._trace.tracers"}
    assert not users(lambda name: name.endswith(".primal"))
