"""This module makes the page of the public Python names, from their source.

It copies each signature from the source's text, because the way in which `inspect` prints an
annotation depends on the versions of Python and NumPy.

A docstring describes its arguments under a line `Arguments:`, and a class's fields under a line
`Fields:`. Each entry is `name: description`. That keeps them where `help()` shows them.
"""

import ast
import inspect
import re
import sys
from collections.abc import Iterator

import fofb_service

from .markdown import WIDTH, UndescribedError, bullets, fenced, link_to_heading, prose, table

INTRODUCTION = """# Python

The package `fofb_service` exports ten names, for notebooks and scripts. These names stay compatible
in every later release. All of the package's submodules are internal, and so is any attribute whose
name starts with an underscore. [How to design and simulate in Python](../how-to/use-python.md) has
worked examples.

- The arguments are [the configuration's keys](configuration.md), with the same units. BPMs and
  correctors are numbered from 1, as they are in the configuration.
- Any mistake in the input raises `FofbError`, with a message that names the cause.
- In the signatures, `Floats` is a NumPy array of floating-point numbers. `Devices` is a sequence or
  an array of device numbers, a string such as `"1-5,9"`, or None.
- `help()` on a name prints the same text as this page.

Other pages describe [the matrix files](matrices.md) that `Machine` reads,
[the gate](../explanations/gate.md) that `analyse_gains` applies,
[the emulator](../explanations/emulator.md) that `simulate` runs, and
[the spectra](../explanations/spectra.md) that `take_spectra` computes."""

ORDER_OF_USE = (
    *("Machine", "design_gains", "Gains", "analyse_gains", "Analysis"),
    *("simulate", "Simulation", "take_spectra", "Spectra", "FofbError"),
)
Definition = ast.ClassDef | ast.FunctionDef


def _parameters(function: ast.FunctionDef, source: str) -> dict[str, str]:
    """Return each parameter as it is written, by its name. The `*` before keywords is included."""

    def written(argument: ast.arg, default: ast.expr | None = None) -> str:
        nodes = filter(None, (argument, default))
        return " = ".join(str(ast.get_source_segment(source, node)) for node in nodes)

    arguments = function.args
    defaults = [None] * (len(arguments.args) - len(arguments.defaults)) + arguments.defaults
    found = {a.arg: written(a, d) for a, d in zip(arguments.args, defaults, strict=True)}
    if arguments.kwonlyargs:
        keywords = zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
        found |= {"*": "*"} | {a.arg: written(a, d) for a, d in keywords}
    if arguments.kwarg:
        found[arguments.kwarg.arg] = f"**{written(arguments.kwarg)}"
    found.pop("self", None)
    return found


def _signature(name: str, function: ast.FunctionDef, source: str) -> str:
    parameters = _parameters(function, source).values()
    result = function.returns and ast.get_source_segment(source, function.returns)
    arrow = f" -> {result}" if result and function.name != "__init__" else ""
    if any(ast.unparse(decorator) == "property" for decorator in function.decorator_list):
        return f"{name}: {result}"
    if len(line := f"{name}({', '.join(parameters)}){arrow}") <= WIDTH:
        return line
    return "\n".join([f"{name}(", *(f"    {each}," for each in parameters), f"){arrow}"])


def _listed(name: str, title: str, docstring: str, labels: dict[str, str]) -> Iterator[str]:
    """Yield the docstring's list under `title`, which must describe exactly those in `labels`."""
    section = re.search(rf"(?ms)^{title}:\n(.*?)(?:\n\n|\Z)", docstring)
    entries = dict(re.findall(r"(?m)^ {4}(\w+): (.+(?:\n {8}.+)*)", section[1] if section else ""))
    if differing := sorted(entries.keys() ^ labels.keys()):
        raise UndescribedError(
            f"{name}: its docstring's {title} and its code differ in {differing}"
        )
    if labels:
        yield f"{title}:"
        yield bullets(f"{label}: {entries[key]}" for key, label in labels.items())


def entry(name: str, node: Definition, source: str, level: int = 2) -> Iterator[str]:
    """Yield the section of a class or a function, and those of a class's public methods.

    Raises UndescribedError if it, or any of its arguments or public fields, has no description.
    """
    if not (docstring := ast.get_docstring(node)):
        raise UndescribedError(f"{name} has no docstring")
    members = node.body if isinstance(node, ast.ClassDef) else []
    methods = {each.name: each for each in members if isinstance(each, ast.FunctionDef)}
    fields = {
        key: f"`{key}` (`{ast.get_source_segment(source, each.annotation)}`)"
        for each in members
        if isinstance(each, ast.AnnAssign) and not (key := ast.unparse(each.target)).startswith("_")
    }
    function = node if isinstance(node, ast.FunctionDef) else methods.get("__init__")
    arguments = _parameters(function, source) if function else {}

    yield f"{'#' * level} `{name}`"
    if function:
        yield fenced("python", _signature(name, function, source))
    elif isinstance(node, ast.ClassDef) and node.bases:
        yield fenced("python", f"class {name}({', '.join(map(ast.unparse, node.bases))})")
    yield prose(re.split(r"\n\n(?:Arguments|Fields):\n", docstring)[0])
    yield from _listed(name, "Arguments", docstring, {a: f"`{a}`" for a in arguments if a != "*"})
    yield from _listed(name, "Fields", docstring, fields)
    for key, method in methods.items():
        if not key.startswith("_"):
            yield from entry(f"{name}.{key}", method, source, level + 1)


def _definition(name: str) -> tuple[Definition, str]:
    """Return a public name's definition, and the source of the module that holds it."""
    source = inspect.getsource(sys.modules[getattr(fofb_service, name).__module__])
    nodes = ast.parse(source).body
    return next(n for n in nodes if isinstance(n, Definition) and n.name == name), source


def page() -> Iterator[str]:
    names = sorted(fofb_service.__all__, key=ORDER_OF_USE.index)
    definitions = {name: _definition(name) for name in names}
    summaries = [
        (link_to_heading(f"`{name}`"), (ast.get_docstring(node) or "").split("\n\n")[0])
        for name, (node, _) in definitions.items()
    ]
    yield INTRODUCTION
    yield table(["Name", "Purpose"], summaries)
    for name, (node, source) in definitions.items():
        yield from entry(name, node, source)
