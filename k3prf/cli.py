"""The command line."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from k3prf import K3PRF, datasets

__all__: list[str] = []


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    parser = argparse.ArgumentParser(prog="k3prf")
    command = parser.add_subparsers(required=True).add_parser("forecast")
    command.add_argument("file", nargs="?", help="default: the bundled FRED-MD")
    command.add_argument("--target", default="INDPRO")
    command.add_argument("--horizon", type=int, default=1)
    args = parser.parse_args(argv)
    try:
        fred = datasets.read_fred(args.file) if args.file else datasets.load_fred_md()
        panel = fred.transformed()
        res = K3PRF(
            panel[args.target], panel, horizon=args.horizon, missing="impute"
        ).fit()
        print(res.summary(), res.forecast(), sep="\n\n")
    except (ValueError, OSError) as error:
        print(f"k3prf: error: {error}", file=sys.stderr)
        return 1
    return 0
