"""The figure of a training's progress."""

from collections.abc import Mapping

from matplotlib.lines import Line2D

from ratorch.plotting.style import figure
from ratorch.storage import PathLike

_BASELINE_STYLES = (":", "--")


def plot_learning_curve(
    path: PathLike,
    curves: Mapping[str, Mapping[int, float]],
    baselines: Mapping[str, Mapping[str, float]],
    quantity: str,
) -> None:
    """Draw one line for each label of ``curves``, which gives a mean for each epoch.

    Args:
        baselines: For some of those labels, the levels of two methods that need no training.
        quantity: The label of the vertical axis.
    """
    with figure(path) as canvas:
        axes, handles, styles = canvas.subplots(), [], {}
        for label, means in curves.items():
            epochs = sorted(means)
            (line,) = axes.plot(epochs, [means[epoch] for epoch in epochs], "-", label=label)
            handles.append(line)
            levels = baselines.get(label, {})
            for name, style in zip(levels, _BASELINE_STYLES, strict=False):
                axes.axhline(levels[name], color=line.get_color(), linestyle=style, linewidth=1)
                styles[name] = style
        handles += [
            Line2D([], [], color="k", ls=ls, lw=1, label=name) for name, ls in styles.items()
        ]
        axes.set(xlabel="Epoch", ylabel=quantity)
        if curves:
            canvas.legend(handles=handles, loc="outside upper center", ncols=2)
