"""The reader of docstrings that stand under a field or a constant. Python keeps none, so they come from the source."""

import ast
import inspect
from itertools import pairwise
from types import ModuleType


def docstrings_in(owner: type | ModuleType) -> dict[str, str]:
    """The docstring under each name that a class or a module assigns, on one line."""
    tree = ast.parse(inspect.getsource(owner))
    first = tree.body[0]
    body = first.body if isinstance(owner, type) and isinstance(first, ast.ClassDef) else tree.body
    found = {}
    for statement, following in pairwise(body):
        match statement, following:
            case (
                ast.AnnAssign(target=ast.Name(name)) | ast.Assign(targets=[ast.Name(name)]),
                ast.Expr(ast.Constant(str(text))),
            ):
                found[name] = " ".join(text.split())
    return found


def docstring_under(owner: type | ModuleType, name: str) -> str:
    if text := docstrings_in(owner).get(name):
        return text
    raise ValueError(f"{owner.__name__}.{name} needs a docstring on the line under it, for its row in the reference")
