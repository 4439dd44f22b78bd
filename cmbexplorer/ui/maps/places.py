"""Places to go to on the maps: a few by name, and any by its coordinates."""

import re

from cmbexplorer import checks

FIELD = 30.0  # degrees of sky from the top of a map to its bottom, around typed coordinates
PLACES = {  # Galactic l and b, and the field
    "Galactic centre": (0.0, 0.0, 30.0),
    "North Galactic pole": (0.0, 90.0, 60.0),
    "South Galactic pole": (0.0, -90.0, 60.0),
    "BICEP field": (316.0, -59.0, 50.0),
    "Centaurus A": (309.5, 19.4, 20.0),
    "Cold Spot": (209.0, -57.0, 40.0),
    "Crab Nebula": (184.6, -5.8, 15.0),
    "Cygnus X": (80.0, 1.0, 20.0),
    "Gum Nebula": (258.0, -2.0, 50.0),
    "Large Magellanic Cloud": (280.5, -32.9, 20.0),
    "North Polar Spur": (30.0, 45.0, 80.0),
    "Orion Nebula": (209.0, -19.4, 25.0),
    "Perseus cloud": (160.3, -18.6, 15.0),
    "Rho Ophiuchi": (353.1, 16.9, 15.0),
}
_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+))\s*°?"
_COORDINATES = re.compile(rf"(?:l\s*=\s*)?{_NUMBER}[\s,;]+(?:b\s*=\s*)?{_NUMBER}")


def locate(text: str) -> tuple[float, float, float]:
    """Return l, b and the field, in degrees, for "l, b" or for enough of a name to tell it."""
    words = text.strip().lower().replace("−", "-")
    if match := _COORDINATES.fullmatch(words):
        longitude = checks.number("The longitude l", float(match[1]), -360, 360)
        return longitude % 360, checks.number("The latitude b", float(match[2]), -90, 90), FIELD
    named = [name for name in PLACES if words in name.lower()]
    if len(named) != 1:
        raise ValueError(
            f"“{text[:40]}” is not one place. Type Galactic l and b in degrees, as in 184.6, -5.8, "
            f"or one of: {', '.join(named or PLACES)}."
        )
    return PLACES[named[0]]
