"""How the maps are drawn. None of this changes a result."""

from typing import Any

import param

LAYERS = {
    "estimate": "Estimate",
    "truth": "Truth",
    "error": "Error",
    "std": "Std. dev.",
    "sample": "Sample",
    "chi2": "χ²",
    "channels": "Channels",
    "residuals": "Residuals",
}


class Display(param.Parameterized):
    """The choices above the maps. Each parameter's label and doc are what its control shows."""

    layer: Any = param.Selector(
        objects=list(LAYERS),
        label="Layer",
        doc="What the maps show: the sources, how sure they are, or the data and their misfit.",
    )
    projection: Any = param.Selector(
        objects=["mollweide", "globe"],
        label="Projection",
        doc="The whole sky with equal areas, or a globe that turns when it is dragged.",
    )
    stretch: Any = param.Selector(
        objects=["asinh", "log", "linear"],
        label="Stretch",
        doc="How a foreground's brightness becomes colour: asinh and log bring out faint parts.",
    )
    lock = param.Boolean(
        label="Lock colours",
        doc="Keeps the colour ranges, so that a change is seen and not rescaled away.",
    )
    graticule = param.Boolean(
        label="Graticule", doc="Draws lines of Galactic longitude and latitude, 30° apart."
    )
    outlines = param.Boolean(
        label="12 faces", doc="Outlines the HEALPix base pixels, which the paper solves one by one."
    )
    draw = param.Integer(0, bounds=(0, None), doc="The seed of the posterior sample.")
    step = param.Integer(
        None, bounds=(0, None), doc="The index of the watched frame on show; None for the latest."
    )
    theme: Any = param.Selector(
        objects=["auto", "light", "dark"],
        label="Theme",
        doc="Light or dark; auto follows the browser or the notebook.",
    )
