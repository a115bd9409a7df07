"""The figures of a sweep, and whether their labels name what was computed."""

import pytest

from ratorch import InputError, InputWarning, Study, sweep
from ratorch.model.directional import along
from ratorch.plotting.style import line_styles
from ratorch.studies.schemes import BUILT_IN
from ratorch.studies.study import Plot
from ratorch.studies.sweep_figures import build_x_axis
from tests.helpers import UPRIGHT, scenario

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def figures(folder, plots, schemes, **look):
    small = {"tx.shape": [1, 2], "rx.shape": [1, 2]}
    study = Study(scenario="paper", set=small, count=2, schemes=schemes, plots=plots, figure=look)
    return sweep(study, folder).figures


def ticks(axes):
    return [label.get_text() for label in axes.get_xticklabels()]


def test_a_figure_for_a_journal(tmp_path):
    plots = [
        {"name": "f", "vary": "frequency_hz", "values": [3.5e9, 28e9, 10e9]},
        {"name": "s", "vary": "tx.shape", "values": [[1, 4], [2, 2]], "label": "$N_x N_y$"},
    ]
    plots[1] |= {"schemes": ["foa"], "figure": {"bands": True}}
    twin = {"use": "foa", "name": "twin"}
    look = {"style": "ieee", "panels": 1, "bands": False, "legend": {"twin": r"$\alpha$"}}
    drawn = figures(tmp_path, plots, [twin, "foa"], **look)
    (carrier,), (shapes,) = drawn["f"].axes, drawn["s"].axes
    assert (ticks(carrier), carrier.get_xlabel()[-5:]) == (["3.5", "28", "10"], "(GHz)")
    assert list(carrier.lines[0].get_xdata()) == [3.5, 10, 28]
    assert (ticks(shapes), list(shapes.lines[0].get_xdata())) == (["1x4", "2x2"], [0, 1])
    assert (len(carrier.collections), len(shapes.collections)) == (0, 1)
    assert shapes.xaxis.label.get_parse_math()
    assert drawn["f"].legends[0].texts[0].get_text() == r"$\alpha$"

    under, over = carrier.lines
    assert over.get_color() == shapes.lines[0].get_color() != under.get_color()
    assert under.get_markersize() > over.get_markersize()
    drawn["f"].savefig(tmp_path / "again.pdf")
    for name in ("f.pdf", "again.pdf"):
        content = (tmp_path / name).read_bytes()
        assert b"/MediaBox [ 0 0 252 " in content
        assert b"/FontFile2" in content
        assert b"/Type3" not in content


@pytest.mark.parametrize(
    ("key", "values", "expected"),
    [
        ("tx.pattern", ["dipole", "/site/a.msi"], ["dipole", "a.msi"]),
        ("tx.pattern", ["/old/a.msi", "/new/a.msi"], ["/old/a.msi", "/new/a.msi"]),
        ("tx.pattern", ["dipole", "isotropic"], ["dipole", "isotropic (0 dBi)"]),
        ("users.weights", [[1, 1], [2, 1]], ["[1, 1]", "[2, 1]"]),
    ],
)
def test_values_that_are_no_numbers_get_a_place_and_a_short_name(key, values, expected):
    axis = build_x_axis(Plot(name="p", vary=key, values=values))
    assert (axis.positions, axis.ticks) == ([0, 1], expected)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


POWER = [{"name": "p", "vary": "power_dbm", "values": [0, 10]}]


@pytest.mark.usefixtures("unrendered")
def test_the_legend_gives_the_gain_of_the_scheme_isotropic(tmp_path):
    pattern = BUILT_IN["isotropic"].hardware(scenario().sample(1), False).tx.pattern
    gain_dbi = 20 * along(pattern, UPRIGHT[None]).log10().item()
    assert along(pattern, -UPRIGHT[None]).item() == 0
    drawn = figures(tmp_path, POWER, ["isotropic"])["p"]
    assert legend(drawn) == [f"Hemispherical ({gain_dbi:.0f} dBi)"]


@pytest.mark.usefixtures("unrendered")
def test_labels_say_which_options_changed_a_built_in_scheme(tmp_path):
    schemes = [
        {"use": "ao", "options": {"method": "auto", "seed": 1}},
        {"use": "foa", "options": {"precoding": "mrt"}},
    ]
    drawn = figures(tmp_path, POWER, schemes)["p"]
    assert legend(drawn) == ["Proposed AO with method=auto", "FOA (both fixed) with precoding=mrt"]
    assert "precoding=mrt" in drawn.axes[1].get_ylabel()


@pytest.mark.usefixtures("unrendered")
def test_a_linear_precoder_is_not_shown_as_reaching_the_sum_capacity(tmp_path):
    schemes = ["foa", {"use": "foa", "name": "fixed zf", "options": {"precoding": "zf"}}]
    keys = {"users.objective": "sum-capacity"}
    study = Study(scenario="cells", set=keys, count=2, schemes=schemes, plots=POWER)
    drawn = sweep(study, tmp_path).figures["p"]
    assert drawn.axes[0].get_ylabel() == "Sum capacity (bit/s/Hz)"
    assert legend(drawn) == ["FOA (both fixed)", "fixed zf (sum rate)"]


@pytest.mark.parametrize(
    ("keys", "label"),
    [
        (["rx.directivity"], "Directivity p at the receiver"),
        (["tx.shape", "rx.shape"], "Antennas at each end"),
        (["power_dbm", "noise_dbm"], "Transmit power (dBm) and Noise power (dBm)"),
        (["users.count", "scatterers.count"], "Users and Scatterers"),
    ],
)
def test_the_axis_names_every_key_that_varies_and_its_panel(keys, label):
    values = [[2, 2]] if "tx.shape" in keys else [2]
    assert build_x_axis(Plot(name="p", vary=keys, values=values)).label == label


def upright(scenes):
    return UPRIGHT, UPRIGHT


@pytest.mark.usefixtures("unrendered")
@pytest.mark.parametrize("schemes", [["foa", "ao", "auto"], ["foa", "auto", upright]])
def test_the_main_scheme_is_the_strongest_line(schemes, tmp_path):
    *others, main = figures(tmp_path, POWER, schemes)["p"].axes[0].lines
    assert main.get_linestyle() == "-"
    assert main.get_linewidth() > max(line.get_linewidth() for line in others)


def test_mistakes_in_a_figure(tmp_path):
    plots = [{"name": "p", "vary": "power_dbm", "values": [0], "label": r"$\nonsense$"}]
    with pytest.raises(InputError, match="did you mean 'foa'"):
        figures(tmp_path, plots, ["foa"], legend={"fao": "Fixed"})
    with pytest.warns(InputWarning, match="not valid maths"):
        figures(tmp_path, plots, ["foa"], panels=1)


def test_lines_of_the_users_differ_in_grey():
    names = [f"mine-{index}" for index in range(12)]
    styles = line_styles(names, ["built-in"])
    assert len({(style["marker"], style["linestyle"]) for style in styles.values()}) == 13
    assert line_styles(names[:2], []) == line_styles(names[1::-1], [])
