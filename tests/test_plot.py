from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import psiac_jax as ps
from definition import legendre_projection
from psiac_jax import plot

MESH = ps.Mesh.uniform(0, 3, 12)
U = legendre_projection(np.sin, MESH.edges, 2)


def test_a_drawn_kernel_has_unit_area_and_ends_at_its_position():
    z, values = (
        plot.kernel(ps.Kernel.named("multiknot", 2), 0.5, Figure().subplots()).lines[-1].get_data()
    )
    assert (z[-1], np.trapezoid(values, z)) == pytest.approx((0.5, 1))


def test_drawn_fields_and_errors_are_the_computed_ones():
    filt = ps.Filter(MESH, 2)
    for line in plot.field(filt, U, Figure().subplots()).lines[:2]:
        x, values = line.get_data()
        np.testing.assert_allclose(values, np.sin(x), atol=2e-4)
    raw, after, *seams = plot.errors(filt, U, np.sin, Figure().subplots()).lines
    np.testing.assert_allclose(
        after.get_ydata(), abs(filt(U, raw.get_xdata()) - np.sin(raw.get_xdata()))
    )
    assert [seam.get_xdata()[0] for seam in seams] == [0.875, 2.125]
    assert "seam" in seams[0].get_label()
    before, after = (
        line.get_ydata() for line in plot.field(filt, U, Figure().subplots()).lines[:2]
    )
    change = plot.change(filt, U, Figure().subplots()).lines[0].get_ydata()
    np.testing.assert_allclose(change, after - before, atol=1e-15)


@pytest.mark.parametrize(
    "arguments",
    [
        "--kernel srv,np0 --degree 2 --position 0",
        "'a$\\b$.npy' --domain 0 3 --member 1",
        "'a$\\b$.npy' --domain 0 3 --exact exact.txt",
        "plane.npy --domain 0 3 --domain 0 3",
    ],
)
def test_the_command_draws(psiac, arguments):
    np.save("a$\\b$.npy", [U, U])  # a name that is not valid mathtext
    np.save("plane.npy", np.einsum("im,jn->ijmn", U, U))
    np.savetxt("exact.txt", np.c_[MESH.edges, np.sin(MESH.edges)])
    psiac(f"plot {arguments} -o out.png")
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
