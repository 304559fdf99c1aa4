"""The entry point. It parses before it imports PyTorch, so that help and usage errors are quick."""

import sys
from collections.abc import Sequence

from botorch_dkn.cli.arguments import parse


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs `botorch-dkn` and returns its exit status."""
    args = parse(sys.argv[1:] if arguments is None else arguments)
    try:
        from botorch_dkn.cli.commands import run

        return run(args)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
