import pytest

from ratorch import InputError, InputWarning, Study, sweep
from ratorch.plotting.style import line_styles
from ratorch.plotting.sweep import _axis
from ratorch.studies.study import Plot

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
        ("users.weights", [[1, 1], [2, 1]], ["[1, 1]", "[2, 1]"]),
    ],
)
def test_values_that_are_no_numbers_get_a_place_and_a_short_name(key, values, expected):
    axis = _axis(Plot(name="p", vary=key, values=values))
    assert (axis.places, axis.ticks) == ([0, 1], expected)


def test_mistakes_in_a_figure(tmp_path):
    plots = [{"name": "p", "vary": "power_dbm", "values": [0], "label": r"$\nonsense$"}]
    with pytest.raises(InputError, match="did you mean 'foa'"):
        figures(tmp_path, plots, ["foa"], legend={"fao": "Fixed"})
    with pytest.warns(InputWarning, match="not valid maths"):
        figures(tmp_path, plots, ["foa"], panels=1)


def test_lines_of_the_users_differ_in_grey():
    names = [f"mine-{index}" for index in range(12)]
    styles = line_styles(names, ["ours"])
    assert len({(own["marker"], own["linestyle"]) for own in styles.values()}) == 13
    assert line_styles(names[:2], []) == line_styles(names[1::-1], [])
