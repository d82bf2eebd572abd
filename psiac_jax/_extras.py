"""Optional dependencies."""

import contextlib
import importlib
import re
from typing import Any


class MissingExtra(ImportError):
    pass


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtra(
            f"this needs {package}, from psiac-jax's '{extra}' extra: run "
            f"pip install {' '.join(_packages(extra) or [package])} ({error})"
        ) from error


def _packages(extra: str) -> list[str]:
    """By name, which works however psiac-jax itself was installed."""
    from importlib import metadata

    with contextlib.suppress(metadata.PackageNotFoundError):
        lines = [
            line
            for line in metadata.requires("psiac-jax") or []
            if re.search(rf"extra == .{extra}\b", line)
        ]
        return [f'"{line.partition(";")[0].strip()}"' for line in lines if "psiac" not in line]
    return []
