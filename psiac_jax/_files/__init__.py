"""Files in and out: `read` opens inputs, `write` lays out outputs, and `run` streams between."""

from psiac_jax._files.read import Field, Input, Request, read_whole
from psiac_jax._files.run import DEFAULT_MEMORY, Options, Report, check_apart, stream
from psiac_jax._files.whole_files import check_target, replacing
from psiac_jax._files.write import check_format

__all__ = [
    "DEFAULT_MEMORY",
    "Field",
    "Input",
    "Options",
    "Report",
    "Request",
    "check_apart",
    "check_format",
    "check_target",
    "read_whole",
    "replacing",
    "stream",
]
