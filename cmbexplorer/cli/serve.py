"""``cmbexplorer serve``."""

from argparse import Namespace

from cmbexplorer import checks
from cmbexplorer.runs import service
from cmbexplorer.runs.options import read_options
from cmbexplorer.runs.recipes import Loaded


def run(arguments: Namespace) -> int:
    """Check what can be checked, then serve the app until interrupted."""
    if arguments.port is not None:
        checks.integer("--port", arguments.port, 0, 65535)
    options = read_options(**vars(arguments))
    if options.sky is not None:
        Loaded(options.sky).outline()
    host = service.configure(options)
    if options.cluster is not None:
        host.cluster(options.cluster).connect()  # in the background, to be ready for a page

    from cmbexplorer.ui.hosting.server import serve

    serve(port=arguments.port, show=not arguments.no_browser)
    return 0
