"""`voicegrad export`."""

import argparse
from pathlib import Path

from ..support.terminal import Commands, Parser, say


def _export(arguments: argparse.Namespace) -> None:
    from ..export.folder import export
    from ..hub.locating import locate

    export(locate(arguments.model), arguments.output)
    say(f"The graph, its voices and the page are in {arguments.output}.")
    say("To try it, run this there: python -m http.server --bind 127.0.0.1")


def register(commands: Commands, model: Parser) -> None:
    export = commands.add_parser("export", parents=[model], help="write the stream as ONNX, with a page that runs it")
    export.add_argument("--output", type=Path, required=True, metavar="DIR", help="a folder for any static host")
    export.set_defaults(handler=_export)
