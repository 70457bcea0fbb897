import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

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
    assert main(["iv", "--transmission", "0.5", "--gap", "0", "--points", "2", "--conductance"]) == 0
    table = np.genfromtxt(capsys.readouterr().out.splitlines(), delimiter=",", names=True)
    assert table["conductance"] == pytest.approx(0.5 / np.pi, rel=1e-3)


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


def test_a_run_is_saved_before_its_summary_can_fail(tmp_path, monkeypatch):
    def failing(*_, **__):
        raise ValueError("no mean")

    monkeypatch.setattr(jb.analysis, "mean_current", failing)
    assert main(["run", "--t-max", "7", "--out", str(tmp_path / "run.npz")]) == 2
    assert jb.load(tmp_path / "run.npz").times[-1] == 7


def test_times_too_coarse_for_a_josephson_period_still_give_a_summary(monkeypatch, capsys):
    coarse = jb.simulate(jb.models.dot(), np.linspace(0, 10, 6), bias={"L": 1.0})
    monkeypatch.setattr(jb, "simulate", lambda *_, **__: coarse)
    assert main(["run", "--t-max", "10"]) == 0 and "do not resolve a Josephson period" in capsys.readouterr().out


def test_a_tilde_that_names_no_user_is_a_plain_character(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["run", "--t-max", "1", "--out", "~run.npz"]) == 0 and jb.load("~run.npz").times[-1] == 1


def test_a_picture_that_needs_a_missing_program_is_refused_before_any_work(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert main(["run", "--plot", str(tmp_path / "a.pgf")]) == 2
    printed = capsys.readouterr()
    assert "a.pgf cannot be drawn here" in printed.err and not printed.out


_HOMELESS = """
import pwd, sys
def unknown(_):
    raise KeyError
pwd.getpwuid = unknown
from jaxbdg.cli import main
sys.exit(main())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the home folder is found otherwise")
def test_a_user_without_a_home_can_run_the_command(tmp_path):
    own = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XDG_", "HOME"))}
    command = [sys.executable, "-c", _HOMELESS, "iv", "--transmission", "0.5", "--points", "2"]
    subprocess.run(command, check=True, env=own, cwd=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", [[sys.executable, "-m", "jaxbdg"], [Path(sys.executable).with_name("jaxbdg")]])
def test_help_loads_nothing_slow(command):
    if not Path(command[0]).exists():
        pytest.skip("jaxbdg is not installed")
    timed = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = subprocess.run([*command, "paper", "--help"], check=True, capture_output=True, text=True, env=timed)
    assert "argparse" in done.stderr and not re.search(r"\| +(jax|numpy|matplotlib)\b", done.stderr)
    assert ",".join(importlib.import_module("jaxbdg.paper").FIGURES) in "".join(done.stdout.split())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only there can the user's cache folder be moved")
def test_a_truncated_compilation_is_replaced(tmp_path):
    own = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}

    def run():
        command = [sys.executable, "-m", "jaxbdg", "run", "--t-max", "5"]
        return subprocess.run(command, check=True, capture_output=True, env=own | {"XDG_CACHE_HOME": str(tmp_path)})

    run()
    entries = list((tmp_path / "jaxbdg").glob("*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:40])
    assert not run().stderr and entries and all(entry.stat().st_size > 40 for entry in entries)
