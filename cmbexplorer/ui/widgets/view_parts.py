"""Moved to quantities.py."""

from cmbexplorer.ui.widgets.quantities import duration, figures

__all__ = ["duration", "figures"]
