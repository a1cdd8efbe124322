"""The public names and signatures, which later releases must keep, and the order of imports."""

import ast
import dataclasses
import inspect
import pathlib

import cgjax

PINNED = pathlib.Path(__file__).parents[1] / "interface.txt"
ORDER = """xla core linalg geometry directions linesearch trust_region termination descent implicit
roots fitting minimization constrained methods checkpoints stepped staging patterns arguments api"""
LAYERS = {name: rank for rank, name in enumerate(ORDER.split())}


def signature(function):
    bare = inspect.signature(function)
    public = [p for p in bare.parameters.values() if not p.name.startswith("_")]
    parameters = [p.replace(annotation=p.empty) for p in public]
    return str(bare.replace(parameters=parameters, return_annotation=bare.empty))


def describe(name, thing):
    if inspect.ismodule(thing):
        members = (describe(f"{name}.{key}", getattr(thing, key)) for key in thing.__all__)
        return [line for lines in members for line in lines]
    if thing is cgjax.Status:
        return [f"{name}.{status.name} = {status.value}" for status in thing]
    if not isinstance(thing, type):
        return [name + signature(thing)]
    built = dataclasses.is_dataclass(thing) or hasattr(thing, "_fields")
    visible = [key for key, v in vars(thing).items() if isinstance(v, (property, staticmethod))]
    return [name + (signature(thing) if built else "")] + [
        f"{name}.{key}" for key in visible if not key.startswith("_")
    ]


def interface():
    solver = cgjax.solver(abs)
    steps = [
        f"solver().{key}{signature(getattr(solver, key))}" for key in ("init", "step", "result")
    ]
    return describe("cgjax", cgjax) + steps + [f"method={name!r}" for name in cgjax.methods.NAMED]


def test_public_interface_is_as_pinned():
    """A change to the file that breaks a documented program needs a step in docs/upgrading.md."""
    assert interface() == PINNED.read_text().splitlines()


def test_imports_run_one_way():
    package = pathlib.Path(cgjax.__file__).parent
    for path in package.rglob("*.py"):
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if layer in LAYERS and isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    top, target, *_ = f"{node.module}.{alias.name}".split(".")
                    assert "_src" not in node.module, path
                    if top == "cgjax" and target != layer:
                        assert LAYERS[target] < LAYERS[layer], (path, target)
                        assert (layer, target) != ("linesearch", "directions"), path


def test_only_their_own_folders_know_of_bounds_and_of_memory():
    package = pathlib.Path(cgjax.__file__).parent
    strangers = {
        "box": ("minimization", "termination", "descent"),
        "memory": ("minimization", "termination"),
    }
    for word, folders in strangers.items():
        for path in (path for folder in folders for path in (package / folder).glob("*.py")):
            read = {getattr(node, "attr", None) for node in ast.walk(ast.parse(path.read_text()))}
            assert word not in read, path
