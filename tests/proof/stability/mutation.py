"""Versions of a module that each lack one term of a sum."""

import ast
import inspect
from copy import deepcopy
from types import SimpleNamespace


def without_each_term(module, *functions):
    """Yield each term of each sum in these functions, and the module's names without that term."""
    tree = ast.parse(inspect.getsource(module))

    def sums(tree):
        chosen = (
            f for f in ast.walk(tree) if isinstance(f, ast.FunctionDef) and f.name in functions
        )
        nodes = (node for function in chosen for node in ast.walk(function))
        return [node for node in nodes if isinstance(getattr(node, "op", None), ast.Add)]

    for index, original in enumerate(sums(tree)):
        for side in ("left", "right") if isinstance(original, ast.BinOp) else ("value",):
            node = sums(copy := deepcopy(tree))[index]
            term = getattr(node, side)
            setattr(node, side, ast.BinOp(ast.Constant(0), ast.Mult(), term))
            names = {"__name__": module.__name__}
            exec(compile(ast.fix_missing_locations(copy), module.__file__, "exec"), names)
            yield ast.unparse(term), SimpleNamespace(**names)
