"""Optional dependencies."""

import importlib
from typing import Any


class MissingExtra(ImportError):
    pass


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"this needs {module.partition('.')[0]}, from the '{extra}' extra: run "
            f'pip install ".[{extra}]" in your clone of psiac-jax ({error})'
        ) from error
