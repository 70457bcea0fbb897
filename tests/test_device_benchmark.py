"""benchmarks/device.py drives both sides, and a row that fails costs nothing else. CI runs all its rows."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="it pins processes to cores")]
_BROKEN = """
import os
ROWS = {
    "products": products,
    "hangs": lambda _: time.sleep(1000),
    "dies": lambda _: os.abort(),
    "is-wrong": lambda _: compiled(lambda x: -x, 1.0, lambda found: off(found, 1.0)),
    "is-nan": lambda _: compiled(lambda x: x * np.nan, 1.0, lambda found: off(found, 1.0)),
}
if __name__"""


def test_a_hang_a_crash_and_a_wrong_number_each_cost_one_row(tmp_path):
    shutil.copytree(ROOT / "benchmarks", tmp_path / "benchmarks")
    (tmp_path / "jaxbdg").symlink_to(ROOT / "jaxbdg")
    script = tmp_path / "benchmarks" / "device_rows.py"
    script.write_text(script.read_text().replace("\nif __name__", _BROKEN))
    command = [sys.executable, script.with_name("device.py"), "--small", "--card", "cpu", "--limit", "15"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and done.stdout.count("FAILED") == 2 * 8

    found = json.loads((tmp_path / "device.json").read_text())
    rows = {(row["row"], row["side"]): row for row in found["rows"]}
    assert found["card"] == "cpu" and "jax" in found["versions"]
    assert rows["products", "card"]["share"] == 1 and rows["products", "card"]["speed_up"] > 0
    for name, fault in {"hangs": "stopped", "dies": "ended with", "is-wrong": "wrong", "is-nan": "wrong"}.items():
        assert rows[name, "card"]["fault"].startswith(fault) and rows[name, "cpu"]["fault"].startswith(fault)
