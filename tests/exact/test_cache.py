import hashlib
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction as F

import numpy as np
import pytest

from psiac_exact import _cache


@pytest.fixture
def thirds(tmp_path, monkeypatch):
    """Calls a cached function as a new process would, and counts the times that it computes."""
    monkeypatch.setenv("PSIAC_CACHE_DIR", str(tmp_path / "cache"))

    def compute(n):
        call.computed += 1
        return np.array([F(n, 3), F(1, 7**6000)])

    def call(n=1):
        assert list(_cache.cached(compute)(n)) == [F(n, 3), F(1, 7**6000)]
        return call.computed

    call.computed = 0
    return call


def test_entries_are_keyed_by_content_and_version(thirds, monkeypatch):
    assert [thirds(), thirds(), thirds(2), thirds()] == [1, 1, 2, 2]
    monkeypatch.setattr(_cache, "FORMAT_VERSION", 2)
    assert thirds() == 3


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[:200],
        lambda b: b.replace(b'"0x3"', b'"0x5"'),
        lambda b: hashlib.sha256(b"[]").hexdigest().encode() + b"\n[]",
    ],
)
def test_a_damaged_entry_is_computed_again_and_mended(damage, thirds, tmp_path):
    thirds()
    (entry,) = (tmp_path / "cache").iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [thirds(), thirds()] == [2, 2]


def test_a_folder_that_cannot_be_written_does_no_harm(thirds, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way, even for root")
    assert [thirds(), thirds()] == [1, 2]


def test_racing_processes_agree_and_a_warm_run_needs_no_sympy(python, tmp_path):
    program = """
        import sys, jax, psiac_jax as ps
        filt = ps.Filter(ps.Mesh.uniform(0, 1, 20), 2)
        print(filt.gain, "sympy" in sys.modules, jax.config.jax_enable_x64)
    """

    def run(_=None):
        return python(program, PSIAC_CACHE_DIR=str(tmp_path / "cache")).split()

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, range(2))
    assert first[0] == second[0]
    assert "True" in (first[1], second[1])
    assert run() == [first[0], "False", "False"]
    assert {path.suffix for path in (tmp_path / "cache").iterdir()} == {".entry"}


def test_the_exact_layer_imports_neither_jax_nor_the_engine(python):
    program = "import sys, psiac_exact; print(sorted({'jax', 'psiac_jax'} & set(sys.modules)))"
    assert python(program).strip() == "[]"
