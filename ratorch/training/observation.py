"""Calling the user's function that gives scenes as they are known, with reproducible errors."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import torch

from ratorch.errors import InputError, warn
from ratorch.model.propagation import Scatterers
from ratorch.model.scenes import Scenes

Observe = Callable[..., Scenes]
"""A function from true scenes to observed ones. If it has a parameter ``seed``, it gets one."""


def check_function(name: str, function: object, arguments: str) -> None:
    """Refuse an optional argument that cannot be called."""
    if not (function is None or callable(function)):
        found = type(function).__name__
        raise InputError(f"{name} must be a function {name}({arguments}), not {found}")


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's generator on the CPU for the user's code, and restore its state afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def observed_scenes(observe: Observe | None, scenes: Scenes, seed: int) -> Scenes:
    """Return what ``observe`` makes of a copy of ``scenes``. Without it, they are known exactly."""
    if observe is None:
        return scenes
    keywords = {}
    with suppress(TypeError, ValueError):  # Some built-in callables have no signature.
        function = observe.forward if isinstance(observe, torch.nn.Module) else observe
        keywords = {"seed": seed} if "seed" in inspect.signature(function).parameters else {}
    with seeded(seed), torch.no_grad():
        observed = observe(scenes.map(torch.clone), **keywords)
    if not isinstance(observed, Scenes):
        raise InputError(f"observe must return Scenes, not {type(observed).__name__}")
    true_sizes, sizes = ((len(s), s.tx.count, s.rx.count) for s in (scenes, observed))
    if sizes != true_sizes:
        raise InputError(
            "observe must keep the {} scenes and their {} tx and {} rx antennas, ".format(
                *true_sizes
            )
            + "but returned {}, {} and {}".format(*sizes)
        )
    observed = observed.to(scenes.device)
    observed.layout, observed.origin = scenes.layout, scenes.origin
    return observed


def warn_if_errors_repeat(scenes: Scenes, observed: Scenes) -> None:
    """Warn if all cells got the same errors in their scatterers, which a network could learn."""
    true, seen, size = scenes.paths, observed.paths, scenes.layout.size
    if not (isinstance(true, Scatterers) and isinstance(seen, Scatterers)):
        return
    if len(scenes) < 2 * size or true.positions.shape != seen.positions.shape:
        return
    errors = (seen.positions - true.positions)[::size]
    if errors.any() and errors.allclose(errors[:1].to(errors), atol=1e-4):
        warn(
            "observe moves the scatterers of every scene by the same errors, as realisations() "
            "does, so a score stands for that one draw alone: use scenario.observe"
        )
