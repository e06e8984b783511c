"""The layout of docs/architecture.md."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pkgutil import resolve_name

import pytest

import neurofri_hw
from neurofri_hw import fri
from neurofri_hw.devices.schemes import SCHEMES
from neurofri_hw.fri.estimator import Estimator
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.solvers import ESTIMATORS
from tests.needs import ROOT

# Each imports only from those before it.
LAYERS = ["core", "fri", "recordings", "devices", "stream", "rig", "stimulus", "acquire", "scanning", "decoding"]
LAYERS += ["report", "bench", "view", "cli"]
MOST_MODULES, LONGEST_FUNCTION = 13, 80
PATHS = sorted(path for package in ("neurofri_hw", "firmware_sim") for path in (ROOT / package).rglob("*.py"))
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_bytes())
    for path in PATHS
}


def imports(name):
    """Those inside functions count too. Those for the type checker alone do not."""
    hints = [n for n in ast.walk(TREES[name]) if isinstance(n, ast.If) and ast.unparse(n.test) == "TYPE_CHECKING"]
    skipped, found = {id(node) for hint in hints for node in ast.walk(hint)}, set()
    for node in ast.walk(TREES[name]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and id(node) not in skipped:
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {module if module in TREES else node.module for module in inner}
    return found & set(TREES)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    used = {other for name in TREES if name.split(".")[1:2] == [layer] for other in imports(name)}
    ours = {name.split(".")[1] for name in used if name.startswith("neurofri_hw.")}
    assert ours <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_every_folder_is_a_layer_with_its_own_tests():
    found = {name.split(".")[1] for name in TREES if name.startswith("neurofri_hw.")}
    assert found == {*LAYERS, "__main__"}
    assert all(any((ROOT / "tests" / layer).rglob("test_*.py")) for layer in LAYERS if layer != "decoding")


def test_the_emulators_share_nothing_with_the_product():
    used = {other for name in TREES if name.startswith("firmware_sim") for other in imports(name)}
    assert used and not any(name.startswith("neurofri_hw") for name in used)


def test_no_module_is_in_a_cycle():
    assert len(list(TopologicalSorter({name: imports(name) for name in TREES}).static_order())) == len(TREES)


def test_folders_and_functions_are_small():
    for folder in {path.parent for path in PATHS}:
        assert len(list(folder.glob("[a-z]*.py"))) <= MOST_MODULES, folder
    for name, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                assert node.end_lineno - node.lineno < LONGEST_FUNCTION, f"{name}.{node.name}"


def test_no_module_reaches_into_anothers_private_attributes():
    for name, tree in TREES.items():
        for node in ast.walk(tree) if name != "neurofri_hw.core.numba_shortcuts" else ():
            if isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.startswith("__"):
                assert ast.unparse(node.value) in ("self", "super()", "os") or node.attr in (
                    "_replace",
                    "_fields",
                    "_asdict",
                ), (
                    name,
                    node.attr,
                )


def test_every_row_of_the_tables_has_what_it_promises():
    assert all(issubclass(resolve_name(f"neurofri_hw.fri.{name}"), Estimator) for name in ESTIMATORS)
    for scheme in SCHEMES.values():
        assert hasattr(scheme.module, "open_device") and hasattr(scheme.module, "listed") == bool(scheme.heading)


def test_the_manuals_estimator_works():
    example, names = (ROOT / "docs" / "architecture.md").read_text().split("```python\n")[1].split("```")[0], {}
    exec(example, names)
    estimator = names["OneStepEstimator"](Problem(fri.Spline(0), 1.0, 1, None, filtered=False))
    up, up_and_down, flat = (
        fri.encode_samples([0, 0.4, 0.41, 1], [0, 0, *ends], 0.11) for ends in ([1, 1], [1, 0], [0, 0])
    )
    found = [estimator.fit(Observation.of([[events]], 1.0)) for events in (up, up_and_down, flat)]
    assert [one.status for one in found] == ["ok", "misfit", "insufficient"]
    assert found[0].delays == pytest.approx([0.405], abs=1e-3) and found[0].amplitudes == pytest.approx(0.99)


def test_public_functions_document_their_parameters():
    import inspect

    for home in (neurofri_hw, neurofri_hw.fri):
        for function in filter(inspect.isfunction, (getattr(home, name) for name in home.__all__)):
            assert all(f"{name}: " in function.__doc__ for name in inspect.signature(function).parameters), function


def test_the_command_line_loads_nothing_heavy_before_it_runs():
    code = "import sys, neurofri_hw.cli; print(*{'numba', 'scipy', 'matplotlib', 'dv_processing'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
