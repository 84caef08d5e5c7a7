"""The command line, made from the config's own definitions."""

import argparse
import contextlib
import tomllib
from collections.abc import Collection
from typing import Any, NoReturn

from msgspec import inspect

from p2p.cli.topics import EXAMPLES, TOPICS
from p2p.config import Config
from p2p.config.loading import alternatives, home_of
from p2p.config.schema import RESUME_KEYS, UPDATE_KEYS, GraphOptions, Reading
from p2p.errors import InputError, suggest

_FIELDS = {field.name: field for field in inspect.type_info(Config).fields}  # type: ignore[attr-defined]
_JOURNAL_KEYS = (
    *Reading.__struct_fields__, "format", "source_column", "target_column", "weight_column", "seed",
    "protocol", "damping", "tol", "rounds", "rule", "wake", "window", "delta", "refine", "global_step",
    "groups", "partition", "control", "schedule", "payload", "faults", "network", "ranks", "simulate",
    "force", "json", "quiet",
)  # fmt: skip
_FEW_FLAGS = 12
_SHORT_USAGE = {"run": "p2p run [CONFIG.toml] [flags]", "sweep": "p2p sweep SWEEP.toml --out DIR [flags]"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(version("p2p-pagerank"))
        parser.exit()


def parse(arguments: list[str] | None) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """Return the command, its own arguments, and the config keys that flags set."""
    parser, commands = build_parser()
    found, unknown = parser.parse_known_args(arguments)
    given = vars(found)
    command = given.pop("command")
    if unknown:
        flags = [flag for action in commands[command]._actions for flag in action.option_strings]
        name = unknown[0].partition("=")[0]
        hint = home_of(name.lstrip("-").replace("-", "_"), "--") if "--faults" in flags else ""
        if command == "resume" and name.lstrip("-").replace("-", "_") in _FIELDS:
            hint = "a resumed run cannot change that; start a new one"
        raise InputError(
            f"unknown flag {name}: {hint or suggest(name, flags)}" if name[:1] == "-" else f"unexpected {name!r}"
        )
    own = {key.removeprefix("own_"): given.pop(key) for key in list(given) if key.startswith("own_")}
    return command, own, {key: _typed(key, value) for key, value in given.items()}


def build_parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = _Parser(prog="p2p", description="Decentralised PageRank and consensus, with every byte counted.")
    parser.add_argument("--version", action=_ShowVersion, nargs=0, default=argparse.SUPPRESS, help="show the version")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, keys: Collection[str] = (), out: str = "") -> argparse.ArgumentParser:
        description = "\n\n".join([f"{purpose[0].upper()}{purpose[1:]}.", *filter(None, [EXAMPLES.get(name)])])
        added = commands.add_parser(
            name,
            help=purpose,
            description=description,
            usage=_SHORT_USAGE.get(name),
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if out:
            added.add_argument("--out", dest="own_out", metavar=out, required=True, help="where to write")
        for title, members in TOPICS.items():
            group = added.add_argument_group(title) if len(keys) > _FEW_FLAGS else added
            for key in members:
                if key in keys and not (out and key == "out"):
                    _add_setting(group, key)
        return added

    config = {"nargs": "?", "metavar": "CONFIG.toml", "help": "settings; flags win over them"}
    run = command("run", "run a protocol and write a run file", _FIELDS)
    run.add_argument("own_config", **config)  # type: ignore[arg-type]
    run.add_argument(
        "--continue", dest="own_continues", action="store_true", help="resume --out if it is this same run, unfinished"
    )
    resume = command(
        "resume",
        "go on with an interrupted run, or extend or update a finished one",
        (*RESUME_KEYS, *UPDATE_KEYS, "graph"),
    )
    resume.add_argument("own_path", metavar="RUN.h5", help="the --out of that run")
    prepare_keys = (*GraphOptions.__struct_fields__, "force", "json", "quiet")
    prepare = command("prepare", "write a graph of which each rank reads only its part", prepare_keys, "GRAPH.h5")
    prepare.add_argument("own_config", **config)  # type: ignore[arg-type]
    export = command("export", "write a run's values as CSV", ["force"], "SCORES.csv")
    export.add_argument("own_path", metavar="RUN.h5")
    sweep = command("sweep", "run a grid of settings, and write a table and a report", _FIELDS, "DIR")
    sweep.add_argument("own_config", metavar="SWEEP.toml", help="a config with a [sweep] table")
    sweep.add_argument(
        "--jobs", dest="own_jobs", metavar="N", type=int, help="points at a time (default: the free cores)"
    )
    report = command("report", "draw runs or a sweep as one HTML page", ["force"], "REPORT.html")
    report.add_argument("own_paths", nargs="+", metavar="RUN.h5 | DIR")
    report.add_argument(
        "--figures",
        dest="own_figures",
        metavar="DIR",
        help="also save each figure as PDF, SVG and PNG, and its data as CSV",
    )
    report.add_argument("--error", dest="own_error", metavar="E", type=float, help="compare costs at this error")
    journals = command("eigenfactor", "rank journals by their citations", _JOURNAL_KEYS, "SCORES.csv")
    journals.add_argument("own_citations", metavar="CITATIONS", help="a matrix, or a list of citing, cited and count")
    journals.add_argument("--articles", dest="own_articles", metavar="FILE", required=True, help="article counts")
    journals.add_argument(
        "--rows", dest="own_rows", choices=("cited", "citing"), default="cited", help="a matrix's rows (default: cited)"
    )
    command("doctor", "show the MPI set-up, and try a message between ranks", ["ranks"])
    return parser, dict(commands.choices)


def _add_setting(parser: Any, key: str) -> None:
    field = _FIELDS[key]
    kinds = alternatives(field.type)
    text = field.type.extra_json_schema["description"]
    options: dict[str, Any] = {"metavar": key.split("_")[-1].upper()}
    if isinstance(kinds[0], inspect.BoolType):
        options = {"action": argparse.BooleanOptionalAction}
    elif isinstance(kinds[0], inspect.VarTupleType):
        options = {"action": "append", "metavar": {"keep": "KIND", "metrics": "MODULE:FUNCTION"}.get(key, "PAGE")}
    elif isinstance(kinds[0], inspect.LiteralType):
        options["metavar"] = "|".join(map(str, kinds[0].values))
    if type(field.default) in (str, int, float):
        text += f" (default: {field.default})"
    parser.add_argument(f"--{key.replace('_', '-')}", default=argparse.SUPPRESS, help=text, **options)


def _typed(key: str, value: Any) -> Any:
    """Give a flag the type that its key has in TOML. Checking it is the config's job."""
    if key == "target" and value.startswith("["):
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"row = {value}")["row"]
    for kind in alternatives(_FIELDS[key].type):
        if isinstance(kind, inspect.StructType | inspect.DictType):
            try:
                return tomllib.loads(f"table = {{{value}}}")["table"]
            except tomllib.TOMLDecodeError:
                raise InputError(f"{key}: {value!r} is not valid; write it as 'a = 0.3, b = [0, 5]'") from None
        with contextlib.suppress(ValueError):
            if isinstance(kind, inspect.IntType):
                return int(float(value)) if "e" in value and float(value).is_integer() else int(value)
            if isinstance(kind, inspect.FloatType):
                return float(value)
    return value
