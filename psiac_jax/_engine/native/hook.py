"""Hatch's build hook: a wheel gets the native kernels if they compile, and is whole without."""

import os
import runpy
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_FOLDER = "psiac_jax/_engine/native"


class NativeKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        script = runpy.run_path(f"{self.root}/{_FOLDER}/build.py")
        self._staging = tempfile.TemporaryDirectory()
        folder = Path(self.root, _FOLDER) if version == "editable" else Path(self._staging.name)
        try:
            script["build"](library := folder / script["LIBRARY"])
        except (OSError, subprocess.CalledProcessError) as error:
            if os.environ.get("PSIAC_BACKEND") == "native":
                raise
            self.app.display_warning(
                f"no native kernels, so the slower JAX forms will run: {error}"
            )
            return
        if version != "editable":
            build_data["force_include"][str(library)] = f"{_FOLDER}/{library.name}"
            system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data |= {"pure_python": False, "tag": f"py3-none-{system}"}
