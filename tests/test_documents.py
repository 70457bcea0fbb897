"""The manual, the examples and the notebooks run."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page):
    """Code that needs a cluster is marked `python no-run`."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [one for one in PAGES if blocks(one)], ids=lambda page: page.name)
def test_the_code_of_a_page(page, tmp_path, monkeypatch):
    code = "\n".join(blocks(page))
    if "import kwant" in code:
        pytest.importorskip("kwant")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(code, page.name, "exec"), names)
    assert "jb" in names
    if page.name == "README.md":
        assert names["upper_level"](names["best"])[-1] > 0.998


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[#)]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "pattern", "low", "high"),
    [
        ("quiet_switching", r"that is (\S+) times less", 100, float("inf")),
        ("qubit_flip", r"upper level: ([\d.]+)", 0.99, 1),
        ("flux_pulse", r"upper level ([\d.]+), error below \de-0[5-9]", 0.999, 1),
        ("spin_qubit", r"fidelity of the flip: (\S+)", 0.999, 1),
        ("wave_packet", r"differ by (\S+)", 0, 5e-3),
        ("diode", r"designed: .* efficiency (\S+)", 0.4, 1),
        ("dispersive_readout", r"second-order formula by (\S+)", 0, 0.05),
        ("andreev_charge", r"whole charges by (\S+)", 0, 0.1),
        ("reference_solver", r"differ by (\S+)", 0, 1e-3),
        ("inversion", r"recovered fields: (\S+)", 0, 1e-2),
    ],
)
def test_an_example_reaches_its_goal(script, pattern, low, high, tmp_path):
    command = [sys.executable, ROOT / "examples" / f"{script}.py"]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True, env=os.environ | {"MPLBACKEND": "Agg"})
    found = [float(one) for one in re.findall(pattern, printed)]
    assert low <= min(found) and max(found) <= high
    assert (tmp_path / f"{script}.png").exists() and "left the solver's range" not in printed


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_small_and_with_its_pictures(path):
    cells = [cell for cell in json.loads(path.read_text(encoding="utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert "image/png" in str(cells) and path.stat().st_size < 150_000


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_draws_and_names_its_device(path, tmp_path):
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    notebook = nbformat.read(path, as_version=4)
    if "import kwant" in str(notebook.cells):
        pytest.importorskip("kwant")
    config = pytest.importorskip("traitlets.config").Config()
    if sys.platform == "linux":  # another test can take a TCP port between its choice and the kernel's start
        config.KernelManager.update(transport="ipc", ip=str(tmp_path / "k"))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600, config=config)
    outputs = str([cell.get("outputs") for cell in notebook.cells])
    assert "Running on" in outputs and "image/png" in outputs and "AccuracyWarning" not in outputs
