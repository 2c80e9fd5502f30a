"""What the matplotlib figures share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pmprofile._model.problem.problem import Problem
from pmprofile._model.reading.clock import Clock
from pmprofile._types import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: With this many data in a panel, their dots are small.
_CROWDED = 200
#: The width of a legend's entry and of each of its letters, and the most entries side by side.
_MARK_INCHES, _LETTER_INCHES, _MOST_COLUMNS = 0.65, 0.075, 6


def dot_size(count: int) -> float:
    return 5 if count < _CROWDED else 2


def series_rows(problem: Problem) -> dict[str, Ints]:
    """The rows of each series, or of each item of a vector."""
    result = {}
    for series in problem.rows.variables:
        items = series.listed.items
        for item in dict.fromkeys(items.tolist()):
            result[series.name + f"[{item}]" * bool((items != item).any())] = series.positions[items == item]
    return result


def panels(
    titles: Sequence[str],
    xlabel: str,
    *,
    wide: bool = False,
    sharex: bool = False,
    columns: int | None = None,
) -> tuple["Figure", list["Axes"]]:
    """A figure with a titled panel for each title. Wide ones suit a time axis."""
    import matplotlib.pyplot as plt  # a second to import, which a fit should not pay

    count = len(titles)
    columns = columns or (
        (1 if count < 4 else 2 if count < 9 else 3) if wide else min(count, 3 if count in (5, 6, 9) else 4)
    )
    rows = -(-count // columns)
    width = (7.0 if columns == 1 else 4.8) if wide else 3.0
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(max(5.5, width * columns), 2.2 * rows + 0.7),
        layout="constrained",
        squeeze=False,
        sharex=sharex,
    )
    axes = list(grid.flat)
    for axis in axes[count:]:
        axis.remove()
    for index, (axis, title) in enumerate(zip(axes, titles, strict=False)):
        axis.set_title(title, fontsize="medium")
        axis.spines[["top", "right"]].set_visible(False)
        axis.locator_params(axis="x", steps=[1, 2, 5, 10])  # whole years, not 1902.5
        if index >= count - columns:
            axis.set_xlabel(xlabel)
            axis.tick_params(labelbottom=True)
    return figure, axes[:count]


def label_dates(axes: Sequence["Axes"], clock: Clock) -> None:
    """Dates written in full would run into each other."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    for axis in axes if clock.origin is not None else ():
        axis.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        axis.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def legend(figure: "Figure") -> None:
    """One legend below the panels, with each label once."""
    entries = {
        label: handle
        for axis in figure.axes
        for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    if entries:
        width = _MARK_INCHES + _LETTER_INCHES * np.mean([len(label) for label in entries])
        rows = -(-len(entries) // int(np.clip(figure.get_figwidth() / width, 1, _MOST_COLUMNS)))
        columns = -(-len(entries) // rows)
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)


def lam_positions(axis: "Axes", lams: ArrayLike) -> Floats:
    """Where each lambda goes on an axis of decades, with infinity one step past the rest."""
    positions = np.log10(np.asarray(lams, dtype=float))
    finite = np.isfinite(positions)
    positions[~finite] = (positions[finite].max() if finite.any() else 0) + 1
    shown = slice(None, None, -(-len(positions) // 7))
    labels = [
        "∞"
        if not known
        else f"$10^{{{position:.0f}}}$"
        if abs(position - round(position)) < 1e-6
        else f"{10**position:.2g}"
        for position, known in zip(positions, finite, strict=True)
    ]
    axis.set_xticks(positions[::-1][shown], labels[::-1][shown])
    return positions
