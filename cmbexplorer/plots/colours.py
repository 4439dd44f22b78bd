"""Mid-tone colours, which read on a light and on a dark page, and differ for the colour-blind."""

SERIES = ("#3b82d6", "#e6762d", "#2aa37a", "#c65fb0", "#c9a227", "#7d6fe0", "#d9534f", "#3fb0c9")
NEUTRAL = "#8a93a1"


def colour(index: int) -> str:
    """Return the colour of a series by its place."""
    return SERIES[index % len(SERIES)]
