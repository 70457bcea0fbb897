"""The claims of Stefanucci, Perfetto and Cini, on the runs that `jaxbdg paper` draws."""

import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.cli import main
from jaxbdg.paper import runs


def test_the_bound_states_of_the_dot_and_the_chain():
    assert np.ptp(jb.bound_states(jb.models.dot()).energies) == pytest.approx(1.087, abs=5e-4)
    assert len(jb.bound_states(jb.models.chain(21, gamma=2))) == 16


@pytest.mark.slow
def test_the_normal_dot_superconductor_junction(tmp_path):
    pair = np.abs(runs.normal_dot(0.3).pairing[:, 0])
    assert pair[-1] < 0.7 * pair[0]
    low, middle, high = (-runs.normal_dot(bias).current["R"][-1] for bias in (0.6, 0.9, 1.2))
    assert abs(middle - low) < 0.25 * middle and high > 2 * middle
    assert main(["paper", "normal-dot", "--out", str(tmp_path / "new")]) == 0
    assert (tmp_path / "new" / "normal-dot.png").stat().st_size > 10_000


@pytest.mark.slow
def test_josephson_harmonics_and_the_fading_bound_states(reference):
    ratios = {}
    for bias in (3.0, 1.0, 0.5):
        result = runs.dc_bias(bias)
        late = float(result.times[-1]) / 2
        frequencies, amplitudes = jb.analysis.spectrum(result.times, result.current["L"], start=late)
        assert frequencies[amplitudes.argmax()] == pytest.approx(2 * bias, abs=0.01)
        found = jb.analysis.harmonics(result, "L", bias, count=2)
        ratios[bias] = abs(found[2] / found[1])
        for values in (case["values"] for case in reference["steady"] if case["bias"] == bias):
            expected = [values["current"], complex(*values["harmonic_1"]), complex(*values["harmonic_2"])]
            np.testing.assert_allclose(found, expected, atol=3e-3)
        bound = np.abs(result.bound.current["L"])
        assert bound[result.times > 1.6 * late].max() < 0.02 * bound.max()
    assert ratios[3.0] < 0.03 and ratios[1.0] > 0.1 and ratios[0.5] > 0.5


@pytest.mark.slow
def test_the_ringing_after_each_switch_off():
    def ringing(n):
        result = runs.switch_off(n)
        frequencies, amplitudes = jb.analysis.spectrum(result.times, result.density[:, 0], start=22)
        return frequencies[amplitudes.argmax()], np.ptp(result.density[-150:, 0])

    frequencies, sizes = np.transpose([ringing(n) for n in range(5)])
    np.testing.assert_allclose(frequencies[:4], [1.087, 0.988, 0.733, 0.386], atol=5e-3)
    assert sizes[4] < 0.1 * sizes[:4].min()


@pytest.mark.slow
@pytest.mark.parametrize(("frequency", "largest"), [(0.5, 0.04), (1.08, 0.33), (1.5, 0.06)])
def test_microwaves_are_resonant_at_the_splitting_of_the_bound_states(frequency, largest):
    assert np.abs(runs.microwaves(frequency).current["L"]).max() == pytest.approx(largest, abs=0.007)


@pytest.mark.slow
def test_the_current_in_the_chain_rises_with_each_andreev_reflection():
    """A front crosses the 21 sites in about 11.5, so it passes the middle at 5.5, 17, 28.5, ..."""
    result = runs.chain(0.5)
    times, current = np.asarray(result.times), np.asarray(result.bond_current(10, 11))
    before, first, second, third = (
        current[(times > a) & (times < b)] for a, b in ((0, 3), (9, 14), (22, 28), (35, 40))
    )
    assert np.abs(before).max() < 0.01 and np.ptp(first) < 0.05 and np.ptp(second) < 0.1
    assert first.mean() == pytest.approx(2 * 0.5 / np.pi, abs=0.03)
    assert second.mean() > first.mean() + 0.2 and third.mean() > second.mean() + 0.08
