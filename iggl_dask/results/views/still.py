"""A scene fitted to a page that cannot zoom, with as many labels as find room."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from iggl_dask.results.views.charts import shortened
from iggl_dask.results.views.scene import INK, POSITIVE, Scene

_MOST_LABELS_TRIED = 1500  # no page has room for more, and each is tested against all


@dataclass
class Text:
    text: str
    x: float
    y: float
    size: float
    colour: str
    bold: bool


@dataclass
class Still:
    """Lengths are in points, from the top left corner. A text is centred on its (x, y)."""

    points: np.ndarray
    radius: np.ndarray
    colours: list[str]
    halo: float
    edge_colours: list[str]
    edge_widths: np.ndarray
    edge_opacity: np.ndarray
    texts: list[Text]


def make_still(
    scene: Scene, width: float, height: float, font: float, measure: Callable[[str], float]
) -> Still:
    """`measure` gives the width of a text in a font of size 1."""
    page = np.array([width, height])
    low, high = scene.points.min(axis=0), scene.points.max(axis=0)
    unit = min(((page - 7 * font) / np.maximum(high - low, 1)).min(), 7 * font)
    unit = max(unit, 1e-3)

    def on_page(points: np.ndarray) -> np.ndarray:
        return (points - (low + high) / 2) * unit + page / 2

    points = on_page(scene.points)
    radius = min(unit, 2.4 * font) * (0.12 + 0.3 * scene.size)
    colouring = scene.colourings[0]
    taken = np.zeros((0, 4))
    texts = []

    def place(text: Text, offsets: list[tuple[float, float]]) -> None:
        nonlocal taken
        half = np.array([measure(text.text) * (0.57 if text.bold else 0.5) + 0.2, 0.62]) * text.size
        for offset in offsets:
            centre = np.array([text.x, text.y]) + offset + np.sign(offset) * half
            box = np.concatenate([centre - half, centre + half])
            overlaps = (box[:2] < taken[:, 2:]) & (box[2:] > taken[:, :2])
            if not overlaps.all(axis=1).any() and (box[:2] >= 0).all() and (box[2:] <= page).all():
                taken = np.vstack([taken, box])
                text.x, text.y = centre
                texts.append(text)
                return

    for group, *spot in colouring.captions:
        x, y = on_page(np.array(spot))
        title, colour = shortened(colouring.titles[group]), colouring.colours[group]
        place(Text(title, x, y, 1.35 * font, colour, True), [(0, 0), (0, -font), (0, font)])
    name_lone = unit * scene.lone_spacing > 3.5 * font
    if len(lone := points[scene.size == 0]):
        title = f"{len(lone):,} without an edge"
        y = lone[:, 1].min() - (2.6 if name_lone else 1.1) * font
        place(Text(title, width / 2, y, font, POSITIVE, False), [(0, 0)])
    for node in np.argsort(-scene.prominence, kind="stable")[:_MOST_LABELS_TRIED]:
        if scene.prominence[node] or name_lone:
            lead = scene.prominence[node] > 1 and not colouring.captions
            (x, y), gap = points[node], 0.7 * radius[node]
            name, size = shortened(scene.names[node]), font * (1.25 if lead else 1)
            place(Text(name, x, y, size, INK, lead), [(0, -gap), (0, gap), (gap, 0), (-gap, 0)])
    return Still(
        points=points,
        radius=radius,
        colours=[colouring.colours[group] for group in colouring.group],
        halo=min(0.95 * unit, 3 * font),
        edge_colours=scene.edge_colours,
        edge_widths=(0.4 + 1.4 * scene.emphasis) * np.clip(unit / (2 * font), 0.6, 1.6),
        edge_opacity=scene.opacity,
        texts=texts,
    )
