"""From a file of any format, or many, to fields in the filter's layout."""

from psiac_jax._files.read.field import Axes, Field, Input, read_whole
from psiac_jax._files.read.source import Request

__all__ = ["Axes", "Field", "Input", "Request", "read_whole"]
