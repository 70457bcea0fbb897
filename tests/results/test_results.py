"""Storing, showing and converting results."""

import io
import json
import os
import threading
import tracemalloc
import zipfile
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import Normalize

import jaxbdg as jb
from jaxbdg._util import archive

SAMPLE = Path(__file__).parents[1] / "data" / "result-1.npz"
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


def test_the_sample_of_format_2_opens_whole(tmp_path):
    leads = {"N": jb.WideBandLead(1.0, 0, 0, mu=0.3), "S": jb.Lead(0, 2, 0.8, [0, 2], temperature=0.2)}
    junction = jb.Junction([[0.2, 1], [1, 0]], leads, pairing=[0, 0.8], electrodes={"S": [1]})
    fresh = jb.simulate(junction, [0, 1], bias={"S": 0.4})
    fresh.save(tmp_path / "run")
    for loaded in map(jb.load, (SAMPLE.with_name("result-2.npz"), tmp_path / "run")):
        assert loaded.junction.electrodes == {"S": (1,)}
        assert [(lead.mu, lead.temperature) for lead in loaded.junction.leads.values()] == [(0.3, None), (None, 0.2)]
        for a, b in zip(contents(loaded), contents(fresh), strict=True):
            np.testing.assert_allclose(a, b, atol=2e-3)


def test_the_sample_of_format_3_opens_whole(tmp_path):
    leads = {"A": jb.WideBandLead(1.0, 1j, 0, dynes=0.02), "B": jb.Lead(0, 2, 0.8, 1.5, dynes=0.03)}
    fresh = jb.simulate(jb.Junction(0.2, leads), [0, 1], bias={"B": 0.4})
    fresh.save(tmp_path / "run")
    for loaded in map(jb.load, (SAMPLE.with_name("result-3.npz"), tmp_path / "run")):
        assert [lead.dynes for lead in loaded.junction.leads.values()] == [0.02, 0.03]
        for a, b in zip(contents(loaded), contents(fresh), strict=True):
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


def test_a_save_removes_the_draft_of_one_that_was_killed(result, tmp_path, monkeypatch):
    with monkeypatch.context() as killed:
        killed.setattr(os, "replace", lambda *_: None)
        killed.setattr(Path, "unlink", lambda *_, **__: None)
        result.save(tmp_path / "run[1].npz")
        result.save(tmp_path / "other.npz")
    result.save(tmp_path / "run[1].npz")
    assert sorted(path.name[:6] for path in tmp_path.iterdir()) == [".other", "run[1]"]


def test_saving_changes_the_content_of_a_file_and_nothing_else(result, tmp_path):
    target, link, twin = (tmp_path / name for name in ("target", "link", "twin"))
    target.touch(0o600)
    link.symlink_to(target)
    result.save(link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    twin.hardlink_to(target)
    target.write_text("old")
    result.save(twin)
    np.testing.assert_array_equal(jb.load(target).density, result.density)


def test_a_result_goes_through_a_pipe(result, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    loaded = []
    reader = threading.Thread(target=lambda: loaded.append(jb.load(pipe)), daemon=True)
    reader.start()
    result.save(pipe)
    reader.join(20)
    assert pipe.is_fifo()
    np.testing.assert_array_equal(loaded[0].density, result.density)


def test_a_foreign_file_is_refused_before_its_arrays_are_read(tmp_path):
    np.savez_compressed(tmp_path / "run.npz", zeros=np.zeros(5_000_000))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="is not a jaxbdg result"):
            jb.load(tmp_path / "run.npz")
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_a_false_shape_is_refused_by_name(tmp_path):
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(claim, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)})
    with zipfile.ZipFile(SAMPLE) as source, zipfile.ZipFile(tmp_path / "run.npz", "w") as copy:
        for name in source.namelist():
            copy.writestr(name, claim.getvalue() if name == "times.npy" else source.read(name))
    with pytest.raises(ValueError, match="run.npz is damaged.*'times' claims the shape"):
        jb.load(tmp_path / "run.npz")


@pytest.fixture(scope="module")
def sweep():
    return [jb.simulate(jb.models.dot(level=level), [1.0], bias={"L": 1 + level}) for level in (0.0, 0.7)]


def test_a_result_that_went_through_jit_has_its_own_junction(sweep, tmp_path):
    same = jax.jit(lambda result: result)
    first, second = map(same, sweep)
    second.save(tmp_path / "run")
    assert first.junction.hamiltonian == 0 and jb.load(tmp_path / "run").junction.hamiltonian == 0.7
    assert first.settings == sweep[0].settings and "drive" not in second.settings


def test_a_stack_of_results_claims_no_junction_and_its_slices_their_own(sweep, tmp_path):
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *sweep)
    assert stack.current["L"].shape == (2, 1) and "Result" in repr(stack)
    with pytest.raises(ValueError, match="no junction of its own"):
        stack.save(tmp_path / "run")
    assert jax.tree.map(lambda leaf: leaf[1], stack).junction.hamiltonian == 0.7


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


def test_pulses_and_junctions_print_what_they_are():
    assert repr(jb.pulses.Sine(0.5, 2) + 1) == (
        "(Sine(amplitude=0.5, frequency=2.0, phase=0.0) + Step(amplitude=1.0, start=0.0, stop=inf))"
    )
    assert "orbitals=40" in repr(jb.models.rashba(20))


def test_styles_names_and_netcdf(tmp_path):
    xarray = pytest.importorskip("xarray")
    result = jb.simulate(jb.models.chain(2, phase=1), [0, 1], bias={"L": 1}, operators={"density": np.diag([3, 0])})
    assert jb.plot.levels(result.junction, ms=3).lines[0].get_markersize() == 3
    assert jb.plot.bond_map(result, norm=Normalize(-2, 2)).collections[0].norm.vmax == 2
    with pytest.warns(UserWarning, match="built-in"):
        result.plot("density")
    np.testing.assert_allclose(result.plot("operators['density']").lines[0].get_ydata(), 3 * result.density[:, 0])
    result.to_xarray(split_complex=True).to_netcdf(tmp_path / "run.nc")
    np.testing.assert_allclose(xarray.load_dataset(tmp_path / "run.nc").pairing_imag[0], result.pairing.imag)


@pytest.mark.parametrize("engine", ["scipy", "netcdf4", "h5netcdf"])
@pytest.mark.parametrize("junction", [jb.models.dot(gap=0), jb.Junction(0.3, {})], ids=["no levels", "no leads"])
def test_netcdf_holds_a_dot_and_any_name_of_an_operator(junction, engine, tmp_path):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip({"netcdf4": "netCDF4", "h5netcdf": "h5py"}.get(engine, engine))
    names = ["n/2", "Δn", "_n", "n_2", "n ", "line\nbreak", "", "x" * 300, "stack_index"]
    operators = {name: [[k + 1]] for k, name in enumerate(names)} | {"stack": [[[1]], [[2]]]}
    result = jb.simulate(junction, [0, 1], gate={0: 0.5}, operators=operators, occupations=True)
    result.to_xarray(split_complex=True).to_netcdf(tmp_path / "run.nc", engine=engine)
    stored = xarray.load_dataset(tmp_path / "run.nc", engine=engine)
    by_name = {one.attrs["long_name"]: one for one in stored.values() if "long_name" in one.attrs}
    for name in operators:
        np.testing.assert_array_equal(by_name[name].sel(part="total"), result.operators[name])
    assert by_name["n_2"].name == "operator_n_2"
    assert "operator_Δn" in result.to_xarray() and len(result.to_xarray().to_dataframe())


def test_plots_come_in_the_users_numbers_the_gap_or_laboratory_units():
    junction, times = jb.models.dot(gap=180, gamma=180), np.array([1.0, 2.0]) / 180
    result = jb.simulate(junction, times, bias={"L": 180})
    for units, labels, time, current in [
        (None, ("time (180 ħ/Δ)", "current (0.005556 eΔ/ħ)"), 1, 1),
        ("gap", ("time (ħ/Δ)", "current (eΔ/ħ)"), 180, 1 / 180),
        ("lab", ("time (ns)", "current (nA)"), 0.658212, 0.243413),
    ]:
        ax = result.plot(units=units)
        assert (ax.get_xlabel(), ax.get_ylabel()) == labels
        np.testing.assert_allclose(ax.lines[0].get_data(), [times * time, result.current["L"] * current], rtol=1e-5)
    top, bottom = jb.analysis.iv_curve(jb.models.point_contact(1.0, gap=180), [90.0, 360.0]).plot(units="gap")
    assert bottom.get_xlabel() == "bias (Δ/e)" and top.lines[0].get_xdata().tolist() == [0.5, 2]
    assert jb.steady_state(jb.models.dot(gap=0, gamma=2), bias={"L": 1}).plot(units="gap").get_xlabel() == "time (ħ/Γ)"
    with pytest.raises(ValueError, match="units must be 'gap', 'lab'"):
        result.plot(units="SI")
    plt.close("all")


def test_what_comes_back_prints_in_a_few_lines():
    curve = jb.IVCurve(*np.arange(300.0).reshape(3, 100))
    assert repr(curve).splitlines()[2].split() == ["0", "100", "2.0e+02"] and repr(curve).count("\n") == 12
    assert "(2, 100)" in repr(jax.tree.map(lambda *columns: np.stack(columns), curve, curve))
    assert repr(jb.models.rashba(3).leads["R"]) == "Lead(orbitals=2, largest hopping=2, largest gap=1, touches=[4, 5])"
    assert repr(jb.Hubbard(-1.5)) == "Hubbard(u=-1.5, neutral=0.0)"
