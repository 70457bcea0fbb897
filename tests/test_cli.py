import os
import re
import subprocess
import sys

import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.cli import main


def test_run_prints_draws_and_saves(tmp_path, capsys):
    picture, out = tmp_path / "current.png", tmp_path / "run.npz"
    assert main(["run", "--bias", "1", "--t-max", "30", "--plot", str(picture), "--out", str(out)]) == 0
    printed = capsys.readouterr()
    assert "device: " in printed.out and not printed.err  # no bar in a log
    assert float(re.search(r"late mean current: (\S+)", printed.out)[1]) == pytest.approx(0.1918, abs=3e-3)
    assert picture.read_bytes().startswith(b"\x89PNG") and jb.load(out).times[-1] == 30


def test_run_writes_a_table_and_scales_its_length_with_the_gap(tmp_path):
    flags = ["--gap", "180", "--gamma", "180", "--bias", "-1e-1", "--phase", "-pi/2", "--out", str(tmp_path / "a.csv")]
    assert main(["run", *flags]) == 0
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    assert table["time"][-1] == pytest.approx(50 / 180) and table["current_L"][0] == pytest.approx(180 * 0.2917784)


def test_a_long_run_is_announced_first(capsys):
    assert main(["run", "--gap", "180", "--t-max", "50", "--max-steps", "10"]) == 2
    assert "a long run, 180 times" in capsys.readouterr().err


def test_iv_writes_a_table_and_a_picture(tmp_path, capsys):
    picture, out = tmp_path / "iv.png", tmp_path / "iv.csv"
    arguments = ["iv", "--transmission", "0.1", "--gap", "2", "--points", "2"]
    assert main([*arguments, "--plot", str(picture), "--out", str(out)]) == 0
    table = np.genfromtxt(out, delimiter=",", names=True)
    assert table["bias"].tolist() == [2.5, 5] and table["current"][1] == pytest.approx(2 * 0.070763, abs=1e-4)
    assert picture.read_bytes().startswith(b"\x89PNG") and "wrote" in capsys.readouterr().out
    assert main(arguments) == 0 and capsys.readouterr().out == out.read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run --gamma -1", "gamma must be 0 or more"),
        ("run --t-max 0", "--t-max must be more than 0"),
        ("run --bias nan", "--bias contains NaN"),
        ("run --plot nowhere/current.png", "--plot: cannot write into the folder"),
        ("run --plot current.doc", "names no picture format"),
        ("run --out data.xlsx", "names no known format"),
        ("iv --out curve.npz", "End it in .csv"),
        ("iv --transmission 0.5 --sites 3", "--sites describes a dot or chain"),
        ("iv --bias-min 1e-7", "too small"),
        ("paper figure1", "Choose from normal-dot"),
    ],
)
def test_bad_flags_are_refused_before_any_work(arguments, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out and not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only there can the user's cache folder be moved")
def test_the_command_keeps_its_compilations_for_a_longer_run(tmp_path):
    own = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    kept = []
    for end in ("11", "14"):
        command = [sys.executable, "-m", "jaxbdg", "run", "--t-max", end]
        subprocess.run(command, check=True, env=own | {"XDG_CACHE_HOME": str(tmp_path)})
        kept.append({path.name for path in (tmp_path / "jaxbdg").iterdir()})
    assert len(kept[0]) >= 3 and kept[1] == kept[0]
