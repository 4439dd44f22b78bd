"""``cmbexplorer serve``."""

from argparse import Namespace

from cmbexplorer import checks
from cmbexplorer.runs import service
from cmbexplorer.runs.options import read_settings
from cmbexplorer.runs.recipes import Loaded


def run(arguments: Namespace) -> int:
    """Check what can be checked, then serve the app until interrupted."""
    if arguments.port is not None:
        checks.integer("--port", arguments.port, 0, 65535)
    settings = read_settings(**vars(arguments))
    if settings.sky is not None:
        Loaded(settings.sky).outline()
    host = service.configure(settings)
    if settings.cluster is not None:
        host.cluster(settings.cluster).connect()  # in the background, to be ready for a page

    from cmbexplorer.ui.hosting.server import serve

    serve(port=arguments.port, show=not arguments.no_browser)
    return 0
