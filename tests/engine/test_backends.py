"""With the native kernels absent, broken or turned off, the JAX forms run."""

import numpy as np
import pytest

import psiac_jax as ps
from psiac_jax._engine import backend
from psiac_jax._engine.native import library


@pytest.fixture
def installed(monkeypatch, tmp_path):
    def change(content, wanted=""):
        monkeypatch.setenv("PSIAC_BACKEND", wanted)
        monkeypatch.setattr(library, "PATH", tmp_path / "kernels")
        if content:
            library.PATH.write_bytes(content)
        library.available_backends.cache_clear()

    before = library.available_backends()
    yield change
    monkeypatch.undo()
    library.available_backends.cache_clear()
    assert library.available_backends() == before


def test_a_library_that_does_not_load_gives_one_warning(installed):
    installed(b"not a library")
    with pytest.warns(UserWarning, match="do not load") as caught:
        plan = ps.Filter(ps.Mesh.uniform(0, 1, 31), 1).on_cells([0.1])
        for size in 1, 2:
            np.testing.assert_allclose(plan(np.tile([3.0, 0], (size, 31, 1))), 3)
    assert (len(caught), backend()) == (1, "jax")


@pytest.mark.parametrize(("content", "wanted"), [(None, ""), (b"never loaded", "jax")])
def test_no_library_or_no_wish_for_it_is_quiet(installed, content, wanted, psiac):
    installed(content, wanted)
    assert "backend    jax" in psiac("info") and not psiac.stderr


@pytest.mark.parametrize(
    ("wanted", "message"), [("native", "were not built"), ("fast", "jax or native")]
)
def test_a_backend_that_is_asked_for_must_be_there(installed, wanted, message, psiac):
    installed(None, wanted)
    assert message in psiac("info", fails=True)
