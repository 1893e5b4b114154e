"""The rules of the package's structure that import-linter cannot state."""

import ast
import graphlib
import importlib
import inspect
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = {
    path.relative_to(ROOT): ast.parse(path.read_text("utf-8"))
    for path in sorted((ROOT / "jaxdme").rglob("*.py"))
}
OF_NAMED_TUPLES = {"_asdict", "_fields", "_make", "_replace"}


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def nodes(tree, *kinds):
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def imports(path, sources):
    """The file that each imported name comes from. Function bodies count too."""
    for node in nodes(sources[path], ast.ImportFrom):
        if node.level:
            base = path.parents[node.level - 1].joinpath(
                *(node.module or "").split(".")
            )
            for name in (alias.name for alias in node.names):
                places = [base / f"{name}.py", base / name / "__init__.py"]
                places += [base.with_suffix(".py"), base / "__init__.py"]
                yield next(place for place in places if place in sources), name


def foreign_private_names(sources):
    defined = {path.parent: set(OF_NAMED_TUPLES) for path in sources}
    for path, tree in sources.items():
        own = defined[path.parent]
        own |= {node.name for node in nodes(tree, ast.FunctionDef, ast.ClassDef)}
        stored = [
            a for a in ast.walk(tree) if isinstance(getattr(a, "ctx", 0), ast.Store)
        ]
        names = map(ast.unparse, stored)
        own |= {name.removeprefix("self.") for name in names}
    for path, tree in sources.items():
        used = [node.attr for node in nodes(tree, ast.Attribute)]
        used = [name for name in used if name not in defined[path.parent]]
        for source, name in imports(path, sources):
            if source.parent != path.parent:
                used += [name, source.stem]
        yield from (f"{path}: {name}" for name in used if is_private(name))


def import_order(sources):
    graph = {path: {a for a, _ in imports(path, sources)} for path in sources}
    return list(graphlib.TopologicalSorter(graph).static_order())


def test_the_checks_see_what_they_forbid():
    texts = {
        "p/a/x.py": "from ..b.y import _g\ndef _f(m): return m._f, m._h",
        "p/b/y.py": "def _g():\n    from ..a import x\n_h = 1",
    }
    sources = {Path(name): ast.parse(text) for name, text in texts.items()}
    found = [text.split()[-1] for text in foreign_private_names(sources)]
    assert sorted(found) == ["_g", "_h"]
    with pytest.raises(graphlib.CycleError):
        import_order(sources)


def test_no_module_uses_a_private_name_of_another_package():
    assert not list(foreign_private_names(SOURCES))


def test_no_class_overrides_a_private_method_of_another_package():
    def package(kind):
        return kind.__module__.rpartition(".")[0]

    def methods(kind):
        return {k for k, v in vars(kind).items() if callable(v) and is_private(k)}

    for path in SOURCES:
        if not path.stem.startswith("__"):
            module = importlib.import_module(".".join(path.with_suffix("").parts))
            for _, kind in inspect.getmembers(module, inspect.isclass):
                for base in kind.__mro__:
                    ours = base.__module__.startswith("jaxdme")
                    if ours and package(base) != package(kind):
                        assert not methods(kind) & methods(base), kind


def test_there_is_no_import_cycle():
    assert len(import_order(SOURCES)) == len(SOURCES)


def test_every_file_says_what_it_is_for():
    assert not [path for path, tree in SOURCES.items() if not ast.get_docstring(tree)]


def test_the_architecture_page_names_real_files():
    text = (ROOT / "docs" / "extending" / "architecture.md").read_text("utf-8")
    paths = re.findall(r"`(\w+/[\w/]+\.\w+)`", text)
    assert len(paths) > 40
    folders = ROOT, ROOT / "jaxdme"
    assert not [a for a in paths if not any((b / a).exists() for b in folders)]
