"""Remarks on single channels, gathered into notes."""

from collections.abc import Iterable, Sequence

Remarks = list[tuple[str, str]]  # whom each concerns, and the end of a sentence about them


def grouped_notes(remarks: Iterable[tuple[str, str]], channels: Sequence[str]) -> tuple[str, ...]:
    """Return one sentence for each remark, naming whom it concerns."""
    subjects: dict[str, dict[str, None]] = {}
    for label, remark in remarks:
        subjects.setdefault(remark, {})[label] = None
    notes = []
    for remark, labels in subjects.items():
        names = list(labels)
        if len(channels) > 1 and set(channels) <= set(labels):
            names = ["Every channel", *(label for label in labels if label not in channels)]
        notes.append(f"{', '.join(names)}: {remark}.")
    return tuple(notes)
