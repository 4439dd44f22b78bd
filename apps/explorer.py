"""The explorer, for ``panel serve apps/explorer.py``. CMBEXPLORER_* variables configure it."""

import cmbexplorer as cx

cx.Explorer().servable(title="cmbexplorer")
