"""The layout of docs/architecture.md, read from the source."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import pytest

import netreg as nr

SOURCE = Path(nr.__file__).parent
METHODS = [
    "regression",
    "leave_out",
    "leave_out_se",
    "node_shocks",
    "complementarity",
    "effects",
    "grouped",
]
LAYERS = [
    *("linalg", "graph", "design"),
    *(f"inference.{method}" for method in METHODS),
    *("report", "results", "descriptive", "base", "models", "partitioned", "datasets"),
    "cli",
]
UNKNOWN_TO = {
    "linalg": ("pandas",),
    "graph": ("pandas",),
    "report": ("netreg.linalg", "netreg.graph", "netreg.design", "netreg.inference"),
    "datasets": ("netreg.models", "netreg.base"),
}
TREES = {
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text(encoding="utf-8"))
    )
    for path in SOURCE.rglob("*.py")
}


def nodes(module, kind):
    return [node for node in ast.walk(TREES[module]) if isinstance(node, kind)]


def imports(module):
    """At the top of the file, inside functions, and for typing."""
    names = {alias.name for node in nodes(module, ast.Import) for alias in node.names}
    for node in nodes(module, ast.ImportFrom):
        assert node.level == 0, module
        whole = (f"{node.module}.{alias.name}" for alias in node.names)
        names |= {name if name in TREES else node.module for name in whole}
    return names


def layer_of(module):
    """−1 for the helpers at the top, which every layer may use."""
    inside = [k for k, layer in enumerate(LAYERS) if f"{module}.".startswith(f"netreg.{layer}.")]
    if module in ("netreg", "netreg.demo", "netreg.__main__"):
        return len(LAYERS) - 1  # with the command line, which uses the public API
    assert inside or module.count(".") == 1, f"{module} is in no layer"
    return inside[0] if inside else -1


def test_no_files_import_in_a_circle():
    graph = {module: imports(module) & set(TREES) for module in TREES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(TREES)


def test_a_layer_imports_only_from_those_before_it():
    pairs = [(module, used) for module in TREES for used in imports(module) & set(TREES)]
    assert len(pairs) > 500
    assert [pair for pair in pairs if layer_of(pair[1]) > layer_of(pair[0])] == []


@pytest.mark.parametrize("layer", UNKNOWN_TO)
def test_a_layer_knows_nothing_of_what_is_not_its_job(layer):
    used = set().union(*(imports(m) for m in TREES if m.startswith(f"netreg.{layer}.")))
    assert "numpy" in used
    assert not [name for name in used if name.startswith(UNKNOWN_TO[layer])]


def test_all_of_dask_is_in_one_package():
    users = [m for m in TREES if any(n.startswith(("dask", "distributed")) for n in imports(m))]
    assert {module.split(".")[1] for module in users} == {"partitioned"}


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def test_only_its_own_file_reads_a_private_attribute_and_only_its_object_writes_one():
    strangers = []
    for module in TREES:
        attributes = [node for node in nodes(module, ast.Attribute) if is_private(node.attr)]
        outside = [
            n for n in attributes if ast.unparse(n.value) not in ("self", "cls", "super()", "sys")
        ]
        own = {node.attr for node in attributes if node not in outside}
        own |= {node.name for node in nodes(module, ast.FunctionDef)}
        strangers += [
            f"{module}: {ast.unparse(node)}"
            for node in outside
            if (node.attr not in own or isinstance(node.ctx, ast.Store))
            and node.attr not in ("_meta", "_tc", "_tr")
        ]
    assert strangers == []


# A class has no cache, and patsy's transforms give up what they have learned in no other way.
NOT_OUR_INSTANCES = ("vars(cls)", "vars(learner)")


def uses_of_instance_dicts(node):
    """Every `vars(...)` and `.__dict__` outside `__getstate__`."""
    if isinstance(node, ast.FunctionDef) and node.name == "__getstate__":
        return []
    is_call = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "vars"
    own = [ast.unparse(node)] if is_call or getattr(node, "attr", "") == "__dict__" else []
    own += [use for child in ast.iter_child_nodes(node) for use in uses_of_instance_dicts(child)]
    return [use for use in own if use not in NOT_OUR_INSTANCES]


def test_the_search_for_instance_dicts_finds_both_spellings():
    source = "def f(a): vars(a)['x'] = a.__dict__\ndef __getstate__(self): return vars(self)"
    assert uses_of_instance_dicts(ast.parse(source)) == ["vars(a)", "a.__dict__"]


def test_no_cache_is_read_or_seeded_through_an_instance_dict():
    modules = [m for m in TREES if m != "netreg._caching"]
    assert modules
    assert [(m, use) for m in modules for use in uses_of_instance_dicts(TREES[m])] == []


def test_no_class_has_two_parents():
    classes = [getattr(nr, name) for name in nr.__all__ if isinstance(getattr(nr, name), type)]
    assert not [
        a
        for c in classes
        if not issubclass(c, Exception)
        for a in c.__mro__
        if len(a.__bases__) > 1
    ]


def test_no_two_classes_share_a_name():
    names = Counter(node.name for module in TREES for node in nodes(module, ast.ClassDef))
    assert [name for name, uses in names.items() if uses > 1] == []
