"""The reader of the docstrings that stand under the fields of a struct. Python keeps them only in the source."""

import ast
import inspect
import itertools


def field_docs(struct: type) -> dict[str, str]:
    """The docstring of each field that has one, on one line, including the fields of the struct's bases."""
    docs = {}
    for each in reversed(struct.__mro__):
        if each.__module__.startswith("agent."):
            (definition,) = ast.parse(inspect.getsource(each)).body
            assert isinstance(definition, ast.ClassDef)
            for pair in itertools.pairwise(definition.body):
                match pair:
                    case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                        docs[name] = " ".join(text.split())
    return docs
