"""The figure that every plot starts from."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def new_figure(**settings: Any) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    return figure, figure.add_subplot(**settings)
