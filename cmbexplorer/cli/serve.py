"""``cmbexplorer serve``."""

import gc
from argparse import Namespace
from collections.abc import Callable
from functools import partial

from cmbexplorer import checks


def run(arguments: Namespace) -> int:
    """Check what can be checked, then serve the app until interrupted."""
    # The imports make no garbage, and a quarter of their time would go to looking for it.
    gc.disable()
    try:
        serve = _prepare(arguments)
        gc.freeze()
    finally:
        gc.enable()
    serve()
    return 0


def _prepare(arguments: Namespace) -> Callable[[], None]:
    from cmbexplorer.runs import service
    from cmbexplorer.runs.options import read_options
    from cmbexplorer.runs.recipes import Loaded

    if arguments.port is not None:
        checks.integer("--port", arguments.port, 0, 65535)
    options = read_options(**vars(arguments))
    if options.sky is not None:
        Loaded(options.sky, stokes=options.stokes).outline()
    host = service.configure(options)
    host.warm_up()
    if options.cluster is not None:
        host.cluster(options.cluster).connect()  # in the background, to be ready for a page

    from cmbexplorer.ui.explorer import Explorer
    from cmbexplorer.ui.hosting.server import serve

    return partial(serve, Explorer, options.address, arguments.port, show=not arguments.no_browser)
