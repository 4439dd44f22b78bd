"""Numbers and times as people read them."""

import math
import re


def figures(value: float, digits: int = 3) -> str:
    """Return a number to so many figures, with an exponent only if it is very large or small."""
    if not 1e-3 <= abs(value) < 1e5:
        text = f"{value:.{digits - 1}e}".replace("e-0", "e-").replace("e+0", "e").replace("+", "")
        text = re.sub(r"\.?0*e", "e", text) if "." in text else text
    else:
        text = f"{float(f'{value:.{digits}g}'):g}"
    return text.replace("-", "−") if value else "0"


def duration(seconds: float, digits: int = 3) -> str:
    """Return "12.3 ms" or "4.56 s"."""
    value, unit = (1e3 * seconds, "ms") if seconds < 0.995 else (seconds, "s")
    return f"{figures(value, digits)} {unit}"


def with_error(value: float, std: float) -> str:
    """Return "1.503 ± 0.012": a value to the second figure of its error."""
    places = min(max(1 - math.floor(math.log10(std)), 0), 9) if 0 < std < math.inf else 3
    return f"{value:.{places}f} ± {std:.{places}f}".replace("-", "−")
