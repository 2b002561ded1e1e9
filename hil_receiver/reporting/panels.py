"""Pictures as plain data. The report draws them with matplotlib, and the live page with Plotly."""

from dataclasses import dataclass, field

from hil_receiver.support.array_types import RealArray


@dataclass(frozen=True)
class PlotAxis:
    """One axis of a picture. Cell k is centred on start + k·step.

    A `whole` axis counts things, such as antennas.
    """

    label: str
    start: float = 0.0
    step: float = 1.0
    whole: bool = False


@dataclass(frozen=True, eq=False)
class Heatmap:
    """`values` is [y, x]. `markers` are (x, y) of paths. `colours` is matplotlib's."""

    name: str
    title: str
    values: RealArray
    x: PlotAxis
    y: PlotAxis
    colours: str
    limits: tuple[float, float]
    markers: list[tuple[float, float]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Curves:
    """`series` maps each curve's label to its values, and the estimate's comes last."""

    name: str
    title: str
    x: PlotAxis
    series: dict[str, RealArray]
    least: float | None = None
    quantity: str = "power (dB)"
