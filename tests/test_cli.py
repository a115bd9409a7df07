"""The commands, run as a user runs them."""

import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch

import ratorch
from tests.helpers import (
    DATA,
    assert_consistent,
    kill_when,
    needs_posix_signals,
    run_command,
    scenario,
)


@pytest.mark.slow
def test_solving_the_real_example_prints_a_summary_and_nothing_else(tmp_path):
    done = run_command("solve", "street", "--out", "r.npz", "--plot", "r.png", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert "\x1b" not in done.stdout
    assert "20.69" in done.stdout
    assert f"{np.load(tmp_path / 'r.npz')['capacity'].mean():.2f}" in done.stdout
    assert_consistent(scenario("street").read(), ratorch.load_solution(tmp_path / "r.npz"))
    assert (tmp_path / "r.png").stat().st_size > 1000


@pytest.mark.lowest
def test_help_imports_no_heavy_library():
    program = (
        "import sys, ratorch.cli; assert not {'torch', 'numpy', 'pydantic'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
    assert "sweep" in run_command("--help").stdout


def test_garbage_is_still_collected_at_exit():
    # Extensions that are built with nanobind, such as triton, report all that is left as leaks.
    program = (
        "import os, ratorch.cli\n"
        "class Cycle:\n"
        "    def __del__(self, write=os.write): write(1, b'collected')\n"
        "cycle = Cycle()\n"
        "cycle.itself = cycle\n"
        "ratorch.cli.main(['--version'])"
    )
    assert "collected" in subprocess.check_output([sys.executable, "-c", program], text=True)


@pytest.mark.lowest
def test_a_result_starts_another_solve(command):
    solve = "solve narrow --count 2 --seed 4 --set tx.shape=[1,2]"
    command(f"{solve} --out first.csv --plot first.pdf")
    command(f"{solve} --init first.csv --max-iterations 0 --out second.mat")
    expected = ratorch.solve(scenario("narrow", {"tx.shape": [1, 2]}).sample(2, 4), seed=4)
    found = ratorch.load_solution("second.mat")
    torch.testing.assert_close(found.capacity, expected.capacity)
    assert found.settings["scenario"]["tx"]["shape"] == [1, 2]


def test_long_work_prints_its_progress_to_a_log(command, monkeypatch):
    assert "Solving" not in command("solve paper --count 2 --rotate none")
    monkeypatch.setattr("ratorch.cli.printing._LOG_INTERVAL", 0)
    assert "Solving: 2 of 2" in command("solve paper --count 2 --rotate none")


def test_the_summary_names_what_was_maximised(command):
    assert "Objective: the capacity\n" in command("solve paper --count 1")
    assert "Objective: the rate of the strongest" in command("solve paper --count 1 --method sepm")
    assert "averaged over groups of 2" in command("solve paper --count 1 --realisations 2")


def test_a_wide_gap_to_the_bound_is_explained(command):
    printed = command("solve narrow --count 1 --set tx.shape=[1,2] --max-iterations 0 --bound")
    assert "In 1 of 1 scene the bound is more than 5% above" in printed
    assert "does not show that a better solution exists" in printed


def test_actuator_options(command, tmp_path):
    (tmp_path / "book.csv").write_text("Zenith (deg);Azimuth (deg)\n12,5;0\n12,5;180\n")
    printed = command(
        "solve paper --count 2 --codebook book.csv --realisations 3 --position-error-m 1 "
        "--out r.npz"
    )
    assert "designed for the group" in printed
    solution = ratorch.load_solution("r.npz")
    assert_consistent(scenario().sample(2), solution)
    assert solution.tx[..., 2].acos().rad2deg().unique().tolist() == pytest.approx([12.5])
    shutil.copytree(DATA / "deepmimo-canyon", "canyon")
    printed = command("solve street --scenes canyon --receivers 2:5 --codebook grid:30,90")
    assert printed.startswith("3 scenes")


def test_the_file_that_a_scenario_names_is_read_and_never_overwritten(command, tmp_path):
    (tmp_path / "site.csv").write_text("x,y,z\n1,2,10\n")
    assert command("solve paper --set scenes=site.csv --count 2").startswith("1 scene,")
    assert "overwrite" in command("solve paper --set scenes=site.csv --out site.csv", code=2)


@pytest.mark.usefixtures("one_proposal", "unrendered")
@pytest.mark.slow
def test_label_compare_and_sweep(command, tmp_path):
    small = "--set tx.shape=[1,2] --set rx.shape=[1,2]"
    assert "4 labelled scenes" in command(f"label narrow --count 4 {small}")
    printed = command(f"compare narrow --count 3 --dataset runs/label-narrow {small}")
    assert "seed 1" in printed
    assert "learned start" in printed
    (tmp_path / "custom.yaml").write_text(
        "scenario: paper\nschemes: [foa]\nplots:\n"
        "- {name: kinds, vary: scattering, values: [radar, printed]}\n"
        "- {name: steps, vary: power_dbm, values: [0, 1, 2, 3], convergence: true, schemes: [ao]}\n"
    )
    assert "printed" in command("sweep custom.yaml --quick")
    assert {path.stem for path in tmp_path.glob("runs/sweep-custom-quick/*.png")} == {
        "kinds",
        "steps",
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve papr", "did you mean 'paper'"),
        ("solve paper --scenes gone.npz", "gone.npz: no such file"),
        ("solve paper --method fast", "unknown method"),
        ("solve paper --count -3", "count must be"),
        ("solve paper --out result.txt", "must end in .npz, .mat or .csv"),
        ("solve paper --plot picture.docx", "picture.docx"),
        ("solve paper --device abacus", "device 'abacus'"),
        ("solve paper --set tx.directivty=2", "did you mean 'directivity'"),
        ("solve paper --codebook grid", "codebook must be like"),
        ("solve paper --bandwidth-hz 1e6", "need --realisations"),
        ("compare paper --checkpoint gone.safetensors", "no such file"),
        ("solve street --set direct_ray=false", "not for traced paths"),
        ("solve paper --transmitter 1", "read, not sampled"),
        ("train slow", "unknown recipe"),
        ("sweep paper --set count=0", "count"),
    ],
)
@pytest.mark.lowest
def test_a_mistake_gives_one_line_and_exit_code_2(line, message, command):
    (printed,) = command(line, code=2).splitlines()
    assert message in printed


def test_the_bound_is_printed_and_too_many_scenes_are_refused_at_once(command, monkeypatch):
    printed = command("solve paper --count 1 --bound --backend torch --set tx.shape=[1,2]")
    assert "(torch)" in printed
    assert 0 <= float(re.search(r"([\d.]+)% above the mean", printed)[1]) < 10
    monkeypatch.setattr("ratorch.memory._container_limit", lambda: 2**30)
    assert "solve fewer at a time" in command("solve paper --count 10000000", code=2)


def test_users_with_no_path_are_counted_apart(command, tmp_path):
    angles = dict.fromkeys(("theta_t", "phi_t", "theta_r", "phi_r"), np.full((3, 2), 0.7))
    valid = np.array([[True, False], [False, False], [True, False]])
    np.savez(tmp_path / "few.npz", a=np.full((3, 2), 1e-5 + 0j), valid=valid, **angles)
    printed = command("solve street --scenes few.npz --realisations 1 --no-random-phases")
    assert "1 of 3 have no path at all" in printed
    assert "wider cap" not in printed
    (optimised,) = set(re.search(r"Optimised(.*)", printed)[1].split())
    assert re.search(r"designed for one snapshot +(\S+)", printed)[1] == optimised


def test_users_with_no_path_count_in_their_cells_unless_all_are_such(command, tmp_path):
    angles = dict.fromkeys(("theta_t", "phi_t", "theta_r", "phi_r"), np.zeros((4, 1)))
    valid = np.array([[True], [False], [False], [False]])
    np.savez(tmp_path / "few.npz", a=np.full((4, 1), 1e-5 + 0j), valid=valid, **angles)
    printed = command("solve cells-air --scenes few.npz --users 2 --realisations 1 --rotate none")
    assert re.search(
        r"3 of 4 users .* rate of 0 in their cells.*\n1 of 2 cells .* left out", printed
    )
    # Eight antennas of gain 18 look straight at the one user, at an SNR of 1.
    rates = re.findall(r"(?:antennas|Optimised|snapshot|group|time) +([\d.]+) ", printed)
    assert rates == [f"{np.log2(1 + 8 * 18):.2f}"] * 8


@pytest.mark.slow
@needs_posix_signals
def test_ctrl_c_leaves_only_whole_files(tmp_path, request):
    # In a background job SIGINT is ignored, and the command would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    code, errors = kill_when(
        (tmp_path / "shard-00001.npz").exists,
        *("label", "paper", "--shard-size", 1, "--count", 1000, "--out", tmp_path),
        how=lambda process: process.send_signal(signal.SIGINT),
    )
    assert code == 130
    assert "Traceback" not in errors
    for path in tmp_path.iterdir():
        assert np.load(path)["tx"].shape == (1, 16, 3)


def test_a_cell_is_printed_stored_and_drawn(command):
    printed = command("solve cells-city --direction uplink --rotate none")
    assert re.search(r"48 cells of 4 users.*Sum rate.*Fixed antennas +29\.57", printed, re.DOTALL)
    flags = "--users 3 --direction uplink --weights 2,1,1 --realisations 2 --codebook grid:15,30"
    printed = command(f"solve cells --count 2 {flags} --out r.npz --plot r.png --plot-scene 1")
    stored = ratorch.load_solution("r.npz")
    uplink = scenario("cells", {"users.count": 3}).sample(2).reversed()
    h = (ratorch.Channel(uplink)(stored.tx, stored.rx) * uplink.snr().sqrt()).view(2, 3, 8).numpy()
    rates = -np.log2(np.linalg.inv(np.eye(3) + h.conj() @ h.mT).diagonal(0, 1, 2).real)
    np.testing.assert_allclose(stored.objective[::3], rates @ [2, 1, 1])
    assert f"{stored.objective.mean():.2f}" in printed
    assert stored.rx.view(2, 3, 8, 3).diff(dim=1).eq(0).all()
    assert "on the worst cell" in command("solve cells --count 1 --users 2 --bound")
    assert "no bound" in command("solve cells --count 1 --bound --objective min-rate", code=2)
    assert "like 2,1,1" in command("solve cells --weights 2;1", code=2)
