"""`voicegrad demo`, `export`, `push` and `push-space`."""

import argparse
import os
from pathlib import Path

from ..support.errors import VoiceGradError
from ..support.terminal import Commands, Parser, say
from .options import load, positive


def _export(arguments: argparse.Namespace) -> None:
    from ..export.folder import export
    from ..hub.locating import locate

    export(locate(arguments.model), arguments.output)
    say(f"The graph, its voices and the page are in {arguments.output}.")
    say("To try it, run this there: python -m http.server --bind 127.0.0.1")


def _demo(arguments: argparse.Namespace) -> None:
    try:
        from ..demo import Limits, build
    except ModuleNotFoundError as error:
        raise VoiceGradError(f"The demo needs {error.name}. Install the project with its `demo` extra.") from error
    model = arguments.model or os.environ.get("VOICEGRAD_MODEL") or None
    limits = Limits(arguments.max_seconds, arguments.max_megabytes)
    demo = build(model, arguments.device, arguments.own_voices, limits)
    demo.launch(server_name=arguments.host, server_port=arguments.port)


def _announce(repo_id: str, private: bool | None, added: list[str]) -> None:
    if private:
        say(f"{repo_id} is private.")
    elif private is None:
        say(f"{repo_id} may be public: the Hub does not say.")
    else:
        say(f"{repo_id} is public: anyone can download it and speak in its voices. --private makes a private one.")
    if added:
        say(f"It will hold these added voices, which belong to their speakers: {', '.join(map(repr, added))}.")


def _push(arguments: argparse.Namespace) -> None:
    from ..hub.mixin import push_from

    model = load(arguments.model, token=arguments.token)
    folder = Path(arguments.model).expanduser() if arguments.model else None
    options = {"private": arguments.private, "token": arguments.token, "announce": _announce}
    print(push_from(model, folder, arguments.repo_id, **options))


def _push_static_space(arguments: argparse.Namespace) -> None:
    from ..export.folder import exported
    from ..hub.checkpoint import read_checkpoint
    from ..hub.locating import hub_id, locate
    from ..hub.pushing import Contents
    from ..hub.space import push_static_space

    if arguments.hardware or arguments.sleep_time is not None:
        raise VoiceGradError("A static Space runs in its visitors' browsers, so it has no --hardware or --sleep-time.")
    checkpoint = read_checkpoint(locate(arguments.model, token=arguments.token))
    files, contents = exported(*checkpoint), Contents(checkpoint[0].added_people, hub_id(arguments.model))
    print(push_static_space(arguments.space_id, files, contents, arguments.private, arguments.token, _announce))


def _push_space(arguments: argparse.Namespace) -> None:
    from ..export.cache import cached_export
    from ..hub.space import push_space, sleep_time_for

    if arguments.static:
        return _push_static_space(arguments)
    if not arguments.model:
        raise VoiceGradError("A Gradio Space needs --model, the Hub id of the model that it serves. Or add --static.")
    hardware, sleep_time = arguments.hardware, sleep_time_for(arguments.hardware, arguments.sleep_time)
    print(
        push_space(
            arguments.space_id,
            arguments.model,
            hardware,
            arguments.private,
            arguments.token,
            _announce,
            cached_export,
            sleep_time,
            arguments.own_voices,
        )
    )
    if sleep_time is not None:
        sleeps = "It never sleeps." if sleep_time == -1 else f"It sleeps after {sleep_time} s without a visitor."
        say(f"The Hub charges for {hardware} while the Space is awake. {sleeps}")


def register(commands: Commands, model: Parser) -> None:
    hub = Parser(add_help=False)
    visibility = hub.add_mutually_exclusive_group()
    visibility.add_argument(
        "--private",
        action="store_true",
        default=None,
        help="push only to a private repository (the default with added voices, or with a private --model)",
    )
    visibility.add_argument(
        "--public", dest="private", action="store_false", default=None, help="let anyone have the model's voices"
    )
    hub.add_argument("--token", help="a Hub token (default: HF_TOKEN, or that of `hf auth login`)")

    page = Parser(add_help=False)
    page.add_argument("--no-own-voices", dest="own_voices", action="store_false", help="visitors cannot bring a voice")

    demo = commands.add_parser("demo", parents=[model, page], help="serve the web demo")
    demo.add_argument("--host", help="the address to listen on (default: 127.0.0.1)")
    demo.add_argument("--port", type=int, help="(default: the first free one from 7860)")
    demo.add_argument("--device", default="auto", help="cpu, cuda or mps (default: the best that there is)")
    demo.add_argument("--max-seconds", type=positive, default=60, metavar="S", help="of a recording (default: 60)")
    demo.add_argument("--max-megabytes", type=positive, default=25, metavar="M", help="of a file (default: 25)")
    demo.set_defaults(handler=_demo)

    push = commands.add_parser("push", parents=[model, hub], help="publish a model on the Hub")
    push.add_argument("repo_id", metavar="OWNER/NAME")
    push.set_defaults(handler=_push)

    space = commands.add_parser("push-space", parents=[hub, page], help="publish the demo as a Space")
    space.add_argument("space_id", metavar="OWNER/NAME")
    space.add_argument(
        "--model", metavar="M", help="the Hub id of the model that it serves; with --static, a folder too, or none"
    )
    space.add_argument("--static", action="store_true", help="publish the free page that runs in the browser instead")
    space.add_argument("--hardware", help="zero-a10g is ZeroGPU, which is free; others, such as t4-small, are paid")
    space.add_argument(
        "--sleep-time",
        type=int,
        metavar="SECONDS",
        help="paid hardware sleeps after so long without a visitor; -1 for never (default: 900)",
    )
    space.set_defaults(handler=_push_space)

    export = commands.add_parser("export", parents=[model], help="write the stream as ONNX, with a page that runs it")
    export.add_argument("--output", type=Path, required=True, metavar="DIR", help="a folder for any static host")
    export.set_defaults(handler=_export)
