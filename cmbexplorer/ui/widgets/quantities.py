"""Numbers and times as people read them."""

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
