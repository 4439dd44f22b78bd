"""Moved to state/readings.py."""

from cmbexplorer.ui.state.readings import FLOOR, current_curves

__all__ = ["FLOOR", "current_curves"]
