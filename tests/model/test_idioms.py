"""What a torch user expects of any module or data set."""

import pytest
import torch

import ratorch
from ratorch import Capacity, Channel, InputError, Scenes
from tests.helpers import UPRIGHT, capacity_at, random, scenario

SMALL = scenario("narrow", shape=[1, 2])


def polarised(scenes):
    options = {"polarisation": "cross", "pattern": "tr38901"}
    return scenes.replace(tx=scenes.tx.replace(**options), rx=scenes.rx.replace(**options))


KINDS = {
    "scatterers": SMALL.sample(3),
    "paths": scenario("street", shape=[1, 2]).read()[:3],
    "polarised": polarised(SMALL.sample(3)),
}


def test_joined_scenes_keep_their_paths_poses_and_powers():
    other = SMALL.with_values({"scatterers.count": 2, "rx.position_m": [1, 2, 9], "power_dbm": 3})
    parts = [other.sample(2), SMALL.sample(3), SMALL.sample(0)]
    whole = Scenes.cat(parts)
    expected = torch.cat([capacity_at(part, UPRIGHT, UPRIGHT) for part in parts])
    torch.testing.assert_close(capacity_at(whole, UPRIGHT, UPRIGHT), expected)
    assert whole.tx.position.shape == (3,)
    alone = torch.cat([ratorch.solve(part).capacity for part in parts])
    torch.testing.assert_close(ratorch.solve(whole).capacity, alone)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (SMALL.with_values({"tx.directivity": 2}).sample(1), "tx.pattern"),
        (SMALL.with_values({"rx.shape": [1, 3]}).sample(1), "shape of rx.elements"),
        (SMALL.with_values({"direct_ray": False}).sample(1), "paths.direct"),
        (SMALL.build(KINDS["paths"].paths), "scatterers and traced paths"),
        (SMALL, "list of one or more Scenes"),
    ],
)
def test_what_cannot_be_joined_is_refused_with_its_cause(other, message):
    with pytest.raises(InputError, match=message):
        Scenes.cat([SMALL.sample(1), other])


def test_a_loader_batches_scenes_with_their_labels():
    scenes = KINDS["paths"]
    pairs = list(zip(scenes, range(3), strict=True))
    ((batch, labels),) = torch.utils.data.DataLoader(pairs, 3, collate_fn=ratorch.collate)
    assert labels.tolist() == [0, 1, 2]
    assert torch.equal(batch.paths.gains, scenes.paths.gains)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_candidates_by_leading_axes_by_vmap_and_compiled(kind):
    scenes, tx, roll = KINDS[kind], UPRIGHT + 0.3 * random(4, 3, 2, 3), random(4, 3, 2)
    channel, capacity = Channel(scenes), Capacity(scenes.power, scenes.noise)

    def score(tx, roll):
        return capacity(channel(tx, UPRIGHT, roll))

    expected = torch.stack(list(map(score, tx, roll)))
    torch.testing.assert_close(score(tx, roll), expected)
    torch.testing.assert_close(torch.func.vmap(score)(tx, roll), expected)
    gradients = torch.func.vmap(torch.func.grad(lambda *inputs: score(*inputs).sum()))(tx, roll)
    (expected_gradients,) = torch.autograd.grad(score(tx.requires_grad_(), roll).sum(), tx)
    torch.testing.assert_close(gradients, expected_gradients)
    compiled = torch.compile(score, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(tx[0].detach(), roll[0]), expected[0])


def test_a_state_restores_the_power_and_one_without_it_still_loads():
    stored, fresh = Capacity([2.0, 3.0], 0.5), Capacity(1.0, 1.0)
    fresh.load_state_dict({})
    fresh.half().load_state_dict(stored.state_dict())
    h = random(2, 3, 3, dtype=torch.complex128)
    assert torch.equal(fresh(h), stored(h))


def test_checks_still_refuse_bad_input_under_grad():
    def total(h):
        return Capacity(1, 1)(h).sum()

    with pytest.raises(InputError, match="h holds NaN"):
        torch.func.grad(total)(torch.full((2, 2), torch.nan))
