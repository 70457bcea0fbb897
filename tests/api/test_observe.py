"""`observe` gives what the whole run gives, for every method, and all else is an error that names it."""

from pathlib import Path

import jax
import numpy as np
import pytest
import scipy

import jaxbdg as jb

TIMES = [0.0, 1.0, 2.0]
CALL = {"bias": {"L": 0.6}, "operators": {"n": np.diag([1.0, 0]), "both": np.array([np.eye(2), 1 - np.eye(2)])}}


@pytest.fixture(scope="module")
def observed():
    return jb.simulate(jb.models.chain(2), TIMES, **CALL, observe=["R", "both"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"method": "states"}, marks=pytest.mark.slow),
        pytest.param({"interaction": jb.Hubbard(-0.5)}, marks=pytest.mark.slow),
        pytest.param({"filling": {0: 0.3}}, marks=pytest.mark.slow),
    ],
)
def test_it_equals_the_whole_run(options):
    whole, few = (
        jb.simulate(jb.models.chain(2), TIMES, **CALL, **options, observe=names) for names in (None, ["R", "both"])
    )
    assert (list(few.current), list(few.operators)) == (["R"], ["both"])
    np.testing.assert_allclose(few.current["R"], whole.current["R"], atol=1e-3)
    np.testing.assert_allclose(few.operators["both"], whole.operators["both"], atol=1e-3)


def test_all_else_is_an_error_that_names_observe(observed):
    requests = [
        lambda: observed.current["L"],
        lambda: observed.operators["n"],
        lambda: observed.bond_current(0, 1),
        lambda: observed.pair_amplitude(0, 0),
        lambda: jb.analysis.mean_current(observed, "L", 0.6),
    ]
    names = "density", "pairing", "bond_currents", "occupations", "bound", "continuum"
    for request in requests + [lambda name=name: getattr(observed, name) for name in names]:
        with pytest.raises(ValueError, match="observe"):
            request()
    assert "current['R']" in repr(jax.tree.map(lambda leaf: leaf, observed))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observe": []}, "observe must list"),
        ({"observe": [0]}, "observe must list"),
        ({"observe": ["density"]}, "observe: 'density' is no lead"),
        ({"observe": ["L"], "occupations": True}, "observe"),
        ({"method": "reduced"}, "needs observe"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jb.simulate(jb.models.dot(), [1.0], **options)


def test_it_is_stored_and_the_sample_of_its_format_opens(observed, tmp_path):
    observed.save(tmp_path / "run.npz")
    for loaded in map(jb.load, (tmp_path / "run.npz", Path(__file__).parents[1] / "data" / "result-4.npz")):
        np.testing.assert_allclose(loaded.current["R"], observed.current["R"], atol=2e-3)
        np.testing.assert_allclose(loaded.operators["both"], observed.operators["both"], atol=2e-3)
        with pytest.raises(ValueError, match="observe"):
            _ = loaded.density


@pytest.mark.slow
def test_a_large_center_is_stored_sparse(tmp_path):
    center = scipy.sparse.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(12000, 12000))
    leads = {"L": jb.WideBandLead(2.0, 0.0, 0), "R": jb.WideBandLead(2.0, 0.5, 11999)}
    result = jb.simulate(jb.Junction(center, leads, temperature=0.1), [4.0], bias={"L": 0.2}, observe=["L"])
    short = jb.Junction(center.tocsr()[:20, :20], leads | {"R": jb.WideBandLead(2.0, 0.0, 19)}, temperature=0.1)
    np.testing.assert_allclose(result.current["L"], jb.simulate(short, [4.0], bias={"L": 0.2}).current["L"], atol=1e-3)
    result.save(tmp_path / "run.npz")
    assert (tmp_path / "run.npz").stat().st_size < 2e6
    assert (jb.load(tmp_path / "run.npz").junction.hamiltonian != center).nnz == 0


def test_it_is_labelled_and_drawn(observed):
    pytest.importorskip("xarray"), pytest.importorskip("matplotlib")
    assert "density" not in observed.to_xarray() and list(observed.to_xarray().lead) == ["R"]
    assert observed.plot() is not None
