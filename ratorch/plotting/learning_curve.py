"""The figure of a training's progress."""

from collections.abc import Mapping

from ratorch.plotting.style import figure
from ratorch.storage import PathLike


def plot_learning_curve(path: PathLike, curves: Mapping[str, Mapping[int, float]]) -> None:
    """Draw one line for each label of ``curves``, which gives a mean capacity for each epoch."""
    with figure(path) as canvas:
        axes = canvas.subplots()
        for label, capacities in curves.items():
            epochs = sorted(capacities)
            axes.plot(epochs, [capacities[epoch] for epoch in epochs], label=label)
        axes.set(xlabel="Epoch", ylabel="Mean capacity of one draw (bit/s/Hz)")
        if curves:
            canvas.legend(loc="outside upper center", ncols=2)
