import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "src" / "microreserve"
# Each may import only from those before it.
LAYERS = (
    "errors",
    "text",
    "progress",
    "estimator",
    "special",
    "distributions",
    "fitters",
    "families",
    "data",
    "parallel",
    "nn",
    "regression",
    "triangles",
    "reserving",
    "simulation",
    "loading",
    "report",
    "cli",
    "__main__",
    "__init__",
)
# `Estimator` imports the checkpoint format, or a setting's class, when a method needs it; and
# `load` looks up a model's class among the lazy public names.
EXCEPTIONS = {("estimator", "nn"), ("estimator", "families"), ("loading", "__init__")}


def imports(layer):
    """Each name that a layer imports, at any depth in its files, and where."""
    for path in [*SOURCE.glob(f"{layer}.py"), *SOURCE.glob(f"{layer}/**/*.py")]:
        package = ".".join(path.parent.relative_to(SOURCE.parent).parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = []
                if isinstance(node, ast.ImportFrom):
                    prefix = [resolve_name("." * node.level + (node.module or ""), package)]
                for alias in node.names:
                    name = ".".join([*prefix, alias.name]).split(".")
                    yield name, f"{path.relative_to(SOURCE)}:{node.lineno}"


def layers_used(layer):
    for name, place in imports(layer):
        if name[0] == "microreserve" and name[1:] != ["__version__"]:
            yield (name[1] if name[1:] and name[1] in LAYERS else "__init__"), place


def test_every_module_has_a_layer():
    found = {path.relative_to(SOURCE).parts[0].removesuffix(".py") for path in SOURCE.rglob("*.py")}
    assert found <= set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_no_import_goes_against_the_layers(layer):
    against = [
        f"{place} imports {used}"
        for used, place in layers_used(layer)
        if LAYERS.index(used) > LAYERS.index(layer) and (layer, used) not in EXCEPTIONS
    ]
    assert not against


@pytest.mark.parametrize("layer", ["special", "distributions", "fitters", "families"])
def test_pandas_stays_at_the_edges(layer):
    assert not [place for name, place in imports(layer) if name[0] == "pandas"]


def test_the_simulated_truth_owes_nothing_to_the_models():
    assert {used for used, _ in layers_used("simulation")} == {"errors", "simulation"}
