"""The network that a training starts from."""

import torch

from ratorch.errors import InputError
from ratorch.nn.network import Network
from ratorch.nn.weights import load_network, record_training_scenes, trained_on
from ratorch.training.recipe import Recipe, Sizes


def first_network(recipe: Recipe) -> Network:
    """A new network, the one to fine-tune, or that one with more channel rounds."""
    sizes = (recipe.network or Sizes()).model_dump(exclude_none=True)
    if not recipe.fine_tune:
        return _fresh(sizes, recipe.seed)
    given = load_network(None if recipe.fine_tune == "learned" else recipe.fine_tune)
    if not sizes:
        return given
    if sizes["channel_rounds"] < (present := given.sizes.get("channel_rounds", 0)):
        raise InputError(f"network.channel_rounds can only add to the {present} of fine_tune")
    grown = _fresh(given.sizes | sizes, recipe.seed)
    grown.load_state_dict(given.state_dict(), strict=False)
    record_training_scenes(grown, trained_on(given))
    return grown


def is_untrained(network: Network, recipe: Recipe) -> bool:
    """Whether ``network`` still has the weights that ``recipe`` starts from."""
    pairs = zip(network.parameters(), first_network(recipe).parameters(), strict=False)
    return all(torch.equal(now.to(first), first) for now, first in pairs)


def _fresh(sizes: dict[str, int], seed: int) -> Network:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return Network(**sizes)
