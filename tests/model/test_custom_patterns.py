"""A user's pattern is known only by its ``forward``, and may change between solves."""

import math

import pytest
import torch
from torch import nn

import ratorch
from ratorch import CosinePattern, DirectionalPattern, Panel, TablePattern
from ratorch.model import cap, main_lobe
from ratorch.model.pattern import slope
from tests.helpers import scenario


class TiltedBeam(DirectionalPattern):
    """A beam that is ``tilt`` below the boresight, and is exactly zero beyond ``width`` [rad]."""

    def __init__(self, tilt, width=0.6):
        super().__init__()
        self.tilt, self.width = tilt, width

    def forward(self, direction):
        cosine = direction @ direction.new_tensor([math.sin(self.tilt), 0, math.cos(self.tilt)])
        edge = math.cos(self.width)
        return 4 * ((cosine - edge) / (1 - edge)).relu().square()


def lobe_of(pattern):
    (lobe,) = Panel([[0, 0, 0]], pattern=pattern).element.lobes
    return lobe


def with_pattern(pattern):
    scenes = scenario("narrow", shape=[1, 2]).sample(3)
    return scenes.replace(tx=scenes.tx.replace(pattern=pattern))


@pytest.mark.parametrize("width", [0.6, 0.05], ids=["wide", "pencil"])
def test_the_main_lobe_follows_plain_attributes(width):
    pattern = TiltedBeam(0.0, width)
    assert lobe_of(pattern).peak == (0, 0, 1)
    pattern.tilt = 0.4
    assert lobe_of(pattern).peak == pytest.approx((math.sin(0.4), 0, math.cos(0.4)), abs=0.04)
    pattern.width = width / 2
    assert lobe_of(pattern) == lobe_of(TiltedBeam(0.4, width / 2))


def test_the_main_lobe_follows_an_edit_to_one_entry_of_a_table():
    with torch.inference_mode():
        table = TablePattern(torch.full((91, 180), -10.0))
        assert lobe_of(table).peak == (0, 0, 1)
        table.amplitudes[45, 30] = 5.0
    assert lobe_of(table).peak == pytest.approx((0, math.sin(math.pi / 3), 0.5), abs=0.03)


def test_an_unchanged_pattern_is_searched_once(monkeypatch):
    pattern = TiltedBeam(0.2)
    first = lobe_of(pattern)
    monkeypatch.setattr(main_lobe, "_search_sphere", lambda _: pytest.fail("searched again"))
    assert lobe_of(pattern) == first


def test_a_solve_after_a_change_equals_that_of_a_new_pattern():
    pattern = TiltedBeam(-0.4)
    scenes = with_pattern(pattern)
    ratorch.solve(scenes, max_iterations=1)
    pattern.tilt = 0.4
    found = ratorch.solve(scenes, max_iterations=1)
    expected = ratorch.solve(with_pattern(TiltedBeam(0.4)), max_iterations=1)
    assert torch.equal(found.tx, expected.tx)


class Cubic(nn.Module):
    def forward(self, cosine):
        return 3 * cosine.relu() ** 3


@pytest.mark.parametrize("value", [0.25, lambda self: 0.25], ids=["number", "method"])
def test_attribute_names_of_a_pattern_have_no_meaning(value):
    attributes = dict.fromkeys(["directivity", "slope", "choice", "kinds", "peak"], value)
    symmetric = type("Symmetric", (Cubic,), attributes)()
    cosines = torch.tensor([0.3, 0.8])
    torch.testing.assert_close(slope(symmetric, cosines), 9 * cosines**2)
    assert Panel([[0, 0, 0]], pattern=symmetric).element.cosine_exponent is None

    directional = type("Directional", (TiltedBeam,), attributes)(0.3)
    targets = cap.fibonacci(5, 0.5)
    found = Panel([[0, 0, 0]], pattern=directional).element.steer(targets)
    expected = Panel([[0, 0, 0]], pattern=TiltedBeam(0.3)).element.steer(targets)
    assert torch.equal(found, expected)


def test_only_the_built_in_cosine_has_an_exponent():
    subclass = type("Subclass", (CosinePattern,), {})
    patterns = [CosinePattern(2.5), subclass(2.5), "isotropic", "dipole"]
    exponents = [Panel([[0, 0, 0]], pattern=p).element.cosine_exponent for p in patterns]
    assert exponents == [2.5, None, None, None]
