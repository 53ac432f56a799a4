"""Rules about the package as a whole, beside the import rules in pyproject.toml."""

import ast
import graphlib
from collections import defaultdict

import grimp

import mlpricing


def test_no_class_name_has_two_meanings(root):
    homes = defaultdict(list)
    for path in (root / "mlpricing").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(str(path.relative_to(root)))
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_no_modules_import_each_other_in_a_circle_even_inside_functions():
    graph = grimp.build_graph("mlpricing", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_no_module_hides_a_public_name(root):
    assert not {path.stem for path in (root / "mlpricing").iterdir()} & set(mlpricing.__all__)
