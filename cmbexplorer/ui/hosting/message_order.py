"""The former name of `connection`."""

from cmbexplorer.ui.hosting.connection import keep_in_order

__all__ = ["keep_in_order"]
