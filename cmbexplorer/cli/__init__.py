"""The ``cmbexplorer`` command. Nothing heavy is imported until the arguments have been read."""

import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from cmbexplorer.cli.arguments import UsageError, parse

FAILED, BAD_USAGE, UNCONVERGED, INTERRUPTED = 1, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    argv = list(sys.argv[1:] if argv is None else argv)
    # A batch system's request to end gets the same clean stop as Ctrl-C.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if argv[:1] == ["bench"]:
            return import_module("cmbexplorer.bench").main(argv[1:])
        arguments = parse(argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: complain("warning", message)
            return import_module(f"cmbexplorer.cli.{arguments.command}").run(arguments)
    except (ValueError, OSError) as error:
        complain("error", error)
        return BAD_USAGE if isinstance(error, UsageError) else FAILED
    except MemoryError:
        complain("error", "The memory ran out: choose a lower --level.")
        return FAILED
    except KeyboardInterrupt:
        print("cmbexplorer: interrupted.", file=sys.stderr)
        return INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, before)


def complain(kind: str, message: object) -> None:
    """Print an error or a warning on one line of standard error."""
    line = " ".join(part.strip() for part in str(message).splitlines())
    print(f"cmbexplorer: {kind}: {printable(line)}", file=sys.stderr)


def say(text: object) -> None:
    """Print a line of the report."""
    print(printable(str(text)), flush=True)


def printable(text: str) -> str:
    """Escape what a terminal would obey or cannot encode, as a file's name or header may hold."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    return shown.encode(encoding, "backslashreplace").decode(encoding)
