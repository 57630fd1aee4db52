"""Imports of optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, *, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this part of smoothmean needs {module}, which comes with the extra {extra!r}: "
            f'run pip install ".[{extra}]" in a clone of smoothmean'
        ) from error
