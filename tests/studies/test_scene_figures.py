"""The figures of a solved scene and of a pattern, and how all figures show in a notebook."""

import math

import nbclient
import nbformat
import numpy as np
import pytest
import torch

import ratorch
from ratorch import InputError, InputWarning, plot_pattern, plot_scene
from tests.helpers import UPRIGHT, scenario

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FIXED = {"rotate": "none", "backend": "torch"}


def marks(axes, label):
    """Return the (azimuth [rad], zenith [degrees]) of the markers with this label."""
    (collection,) = [item for item in axes.collections if label in item.get_label()]
    return np.asarray(collection.get_offsets())


def test_a_link_shows_the_chosen_scene_and_counts_antennas_that_share_a_marker():
    scenes = scenario("narrow", shape=[2, 2]).sample(3)
    tilted = [0, math.sin(0.5), math.cos(0.5)]
    solution = ratorch.solve(scenes, init=([tilted] * 3 + [[0, 0, 1]], UPRIGHT), **FIXED)
    figure = plot_scene(scenes, solution, index=2)
    space, tx, rx = figure.axes
    title = f"Scene 2 (of 0 to 2): capacity {solution.capacity[2]:.2f} bit/s/Hz"
    assert (figure.get_suptitle(), space.name) == (title, "3d")
    np.testing.assert_allclose(marks(tx, "boresights")[0], [math.pi / 2, math.degrees(0.5)])
    assert [[text.get_text() for text in axes.texts] for axes in (tx, rx)] == [["3"], ["4"]]

    # The transmitter is at the origin and faces up.
    points = np.vstack([scenes.paths.positions[2], scenes.rx.position])
    zeniths = np.degrees(np.arccos(points[:, 2] / np.linalg.norm(points, axis=1)))
    np.testing.assert_allclose(np.sort(marks(tx, "paths")[:, 1]), np.sort(zeniths))


def test_traced_paths_get_a_view_in_space_and_both_panels_one_scale(tmp_path):
    street = scenario("street", shape=[1, 2]).read()[:1]
    ahead_and_behind = torch.tensor([[[1.0, 0, 0], [-1, 0, 0.5]]], dtype=torch.float64)
    paths = ratorch.Paths([[1e-5, 1e-6]], ahead_and_behind, UPRIGHT.expand(1, 2, 3))
    scenes = street.replace(paths=paths)
    space, tx, rx = plot_scene(scenes, ratorch.solve(scenes, **FIXED), path=tmp_path / "a.png").axes
    assert space.name == "3d"
    assert tx.get_rmax() == rx.get_rmax() > marks(tx, "paths")[:, 1].max() > 150
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_scene_with_no_path_is_drawn(tmp_path):
    scenes = scenario("street", shape=[1, 1]).read()[:1]
    scenes.paths.valid[:] = False
    figure = plot_scene(scenes, ratorch.solve(scenes, **FIXED), path=tmp_path / "empty.svg")
    assert figure.get_suptitle().endswith("capacity 0.00 bit/s/Hz")


@pytest.mark.parametrize("direction", ["downlink", "uplink"])
def test_a_cell_shows_its_objective_and_each_users_rate(direction):
    scenes = scenario("cells", {"users.count": 3}).sample(2)
    scenes = scenes if direction == "downlink" else scenes.reversed()
    cell = {"users": 3, "direction": direction, "objective": "min-rate", "backend": "torch"}
    solution = ratorch.solve(scenes, init="spread", max_iterations=0, **cell)
    fixed = ratorch.solve(scenes, rotate="none", **cell)
    figure = plot_scene(scenes, solution, 1)
    assert figure.get_suptitle() == (
        f"Cell 1 (of 0 to 1): {direction} min rate {solution.capacity[3:].min():.2f} bit/s/Hz, "
        f"and {fixed.capacity[3:].min():.2f} with fixed antennas"
    )
    assert len(marks(figure.axes[1], "boresights")) == 8
    heights = [bar.get_height() for bar in figure.axes[2].patches]
    np.testing.assert_allclose(heights, [*fixed.capacity[3:], *solution.capacity[3:]], atol=1e-6)
    with pytest.raises(InputError, match="only 2 cells"):
        plot_scene(scenes, solution, 2)


@pytest.mark.parametrize("users", [1, 2])
def test_the_title_names_a_custom_objective(users):
    def energy(h):
        return h.abs().square().flatten(1).sum(1)

    scenes = scenario("cells", {"users.count": users}).sample(1)
    solution = ratorch.solve(scenes, users=users, objective=energy, **FIXED)
    assert f"energy is {solution.objective[0]:.4g}" in plot_scene(scenes, solution).get_suptitle()


def test_a_solution_of_other_scenes_is_noticed():
    setup = scenario("narrow", shape=[1, 2])
    solution = ratorch.solve(setup.sample(2), **FIXED)
    with pytest.raises(InputError, match="solution is for 2 scenes"):
        plot_scene(setup.sample(3), solution)
    with pytest.raises(InputError, match="solution must be a Solution"):
        plot_scene(setup.sample(2), solution.tx)
    with pytest.warns(InputWarning, match="made for other scenes"):
        plot_scene(setup.with_values({"power_dbm": 20}).sample(2), solution)


def test_a_pattern_is_drawn_with_or_without_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "isotropic: 0.0 dBi" in plot_pattern("isotropic").subfigs[0].get_suptitle()
    assert "3.0 dBi" in plot_pattern(pattern=ratorch.CosinePattern(0)).subfigs[0].get_suptitle()
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="needs a pattern"):
        plot_pattern("picture.png")


SETUP = """
import sys, matplotlib, ratorch
small = {"tx.shape": [1, 2], "rx.shape": [1, 2]}
scenes = ratorch.Scenario.load("paper").with_values(small).sample(2, seed=5)
solution = ratorch.solve(scenes, rotate="none", backend="torch")
comparison = ratorch.compare(scenes, max_iterations=0, backend="torch")
plot = {"name": "p", "vary": "power_dbm", "values": [0]}
schemes = [{"use": "foa", "options": {"backend": "torch"}}]
study = ratorch.Study(scenario="paper", set=small, count=2, schemes=schemes, plots=[plot])
rows = ratorch.sweep(study, "run")
"""
FIGURES = [
    "ratorch.plot_scene(scenes, solution)",
    "ratorch.plot_pattern('dipole')",
    "comparison.figure()",
    "rows.figures['p']",
]


@pytest.mark.slow
def test_each_figure_shows_once_in_a_notebook(tmp_path):
    untouched = "assert 'matplotlib.pyplot' not in sys.modules"
    untouched += " and matplotlib.rcParams['font.size'] == 10"
    use_pyplot = "import matplotlib.pyplot as plt; plt.close(plt.figure())"
    silent = [SETUP, untouched, use_pyplot, "assert not plt.get_fignums()"]
    sources = [silent[0], *FIGURES, "rows", *silent[1:3], *FIGURES, silent[3]]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(s) for s in sources])
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()

    for cell in notebook.cells:
        images = [output for output in cell.outputs if "image/png" in output.get("data", {})]
        assert len(images) == (1 if cell.source in FIGURES else 0), cell.source
        if cell.source == "rows":
            assert cell.outputs[0].data["text/plain"].startswith("Result of a sweep")
