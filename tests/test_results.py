"""Storing, showing and converting results."""

import json
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg import archive

SAMPLE = Path(__file__).parent / "data" / "result-1.npz"
ODD_NAME = r"../$\bad{$ <b>é"


def sample_run():
    """The run that the sample holds."""
    leads = {"R": jb.WideBandLead(1.0, 1j, 1), ODD_NAME: jb.Lead(0.1, 2, 0.8, [1, 0])}
    junction = jb.Junction([[0.2, 1j], [-1j, 0]], leads, pairing=[0.1, 0], mu=0.1, temperature=0.05)
    options = {"operators": {"$x": [[0, 1], [1, 0]]}, "occupations": True}
    return jb.simulate(junction, [0, 1, 2, 3], bias={ODD_NAME: jb.pulses.Sine(0.5, 1) + 0.2}, **options)


@pytest.fixture(scope="module")
def result():
    return sample_run()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def contents(result):
    junction = vars(result.junction) | {"leads": [vars(lead) for lead in result.junction.leads.values()], "form": 0}
    return jax.tree.leaves([result, junction])


def test_a_saved_result_comes_back_whole(result, tmp_path):
    result.save(tmp_path / "run")
    loaded = jb.load(tmp_path / "run")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert loaded.settings == result.settings and list(loaded.junction.leads) == ["R", ODD_NAME]
    assert jax.tree.structure(loaded) == jax.tree.structure(result)
    for a, b in zip(contents(loaded), contents(result), strict=True):
        np.testing.assert_array_equal(a, b)


def test_the_sample_of_format_1_opens_whole(result):
    loaded = jb.load(SAMPLE)
    assert "Sine(amplitude=0.5" in loaded.settings["drive"][f"bias[{ODD_NAME!r}]"]
    for a, b in zip(contents(loaded), contents(result), strict=True):
        np.testing.assert_allclose(a, b, atol=2e-3)


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path, whole = tmp_path / "run.npz", SAMPLE.read_bytes()
    flipped = bytearray(whole)
    flipped[300] ^= 1
    for damaged in (b"", b"text", whole[: len(whole) // 2], flipped):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="run.npz is damaged"):
            jb.load(path)
    np.savez(path, header=np.array([print], object))  # would need pickle
    with pytest.raises(ValueError, match="is not a jaxbdg result"):
        jb.load(path)
    archive.write(path, "result", 99, {}, {})
    with pytest.raises(ValueError, match="format version 99.*Upgrade jaxbdg"):
        jb.load(path)


def test_a_failed_save_keeps_the_old_file(result, tmp_path, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("no space")

    path = tmp_path / "run.npz"
    path.write_text("old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        result.save(path)
    assert path.read_text() == "old" and len(list(tmp_path.iterdir())) == 1


def test_repr_and_xarray(result):
    assert "current['R']" in repr(result) and "(4, 2)" in repr(result)
    data = result.to_xarray()
    np.testing.assert_array_equal(data.current.sel(part="bound", lead=ODD_NAME), result.bound.current[ODD_NAME])
    np.testing.assert_array_equal(data.bond_current.sel(part="total", bond="0-1"), -result.bond_current(1, 0))
    assert json.loads(data.attrs["settings"]) == result.settings


def test_plots_take_and_return_axes_and_keep_names_as_text(result):
    axes = plt.subplots(2, 4)[1].ravel()
    for ax, what in zip(axes, ("current", "density", "pairing", "occupations", "$x")):
        assert result.plot(what, ax=ax) is ax
    assert jb.plot.bond_map(result, ax=axes[5]) is axes[5]
    assert jb.plot.bond_currents(result, [[0, 0], [1, 0]], ax=axes[6]) is axes[6]
    assert jb.plot.levels(result.junction, ax=axes[7]) is axes[7]
    axes[0].figure.canvas.draw()  # the name would be a broken formula
    np.testing.assert_array_equal(axes[1].lines[1].get_ydata(), result.density[:, 1])
    np.testing.assert_array_equal(axes[7].lines[0].get_ydata(), jb.bound_states(result.junction).energies)
