"""The network that a training starts from."""

from typing import Any

import torch

from ratorch.errors import InputError
from ratorch.nn.network import Network
from ratorch.nn.weights import load_network, record_training_scenes, shipped_weights, trained_on
from ratorch.training.recipe import NetworkSettings, Recipe


def initial_network(recipe: Recipe) -> Network:
    """Build a new network, or load the one to fine-tune and apply the recipe's changes to it."""
    settings = (recipe.network or NetworkSettings()).model_dump(exclude_none=True)
    if not recipe.fine_tune:
        return _random_network(settings, recipe.seed)
    given = load_pretrained(recipe.fine_tune)
    if not settings:
        return given
    channel_rounds = given.sizes.get("channel_rounds", 0)
    if settings.get("channel_rounds", channel_rounds) < channel_rounds:
        raise InputError(
            f"network.channel_rounds can only add to the {channel_rounds} of fine_tune"
        )
    changed = _random_network(given.sizes | {"draws": given.draws} | settings, recipe.seed)
    changed.load_state_dict(given.state_dict(), strict=False)
    record_training_scenes(changed, trained_on(given))
    return changed


def load_pretrained(name: str) -> Network:
    """Load the network that a recipe's ``fine_tune`` names: a shipped one, or a file."""
    return load_network(shipped_weights().get(name, name))


def is_untrained(network: Network, recipe: Recipe) -> bool:
    """Return whether ``network`` still has the weights that ``recipe`` starts from."""
    pairs = zip(network.parameters(), initial_network(recipe).parameters(), strict=False)
    return all(torch.equal(current.to(initial), initial) for current, initial in pairs)


def _random_network(settings: dict[str, Any], seed: int) -> Network:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return Network(**settings)
