"""What a user's program can see of the p2p that Python finds. To record a release, run this file in its checkout:

PYTHONPATH=. python PATH/surface.py docs/writing-a-protocol.md > COMMIT.json
"""

import contextlib
import csv
import inspect
import io
import json
import re
import sys
import tempfile
from pathlib import Path

import h5py

import p2p
from p2p.cli import main
from p2p.config import Config

_WEB = {"graph": "web:200", "groups": "dir:1", "simulate": 3}
_FAULTS = {"loss": 0.1, "outage": [{"split": [[0], [1, 2]], "rounds": [3, 6]}]}
RUNS = {
    "push": _WEB | {"faults": _FAULTS, "snapshot_every": 5},
    "gossip": _WEB | {"protocol": "gossip", "rounds": 20},
    "aggregate": _WEB | {"protocol": "aggregate"},
    "refine": _WEB | {"protocol": "aggregate", "refine": True},
    "consensus": {"graph": "ring:6", "protocol": "consensus", "simulate": 3},
    "average": {"graph": "ring:6", "protocol": "average", "simulate": 3},
}
if "network" in Config.__struct_fields__:
    RUNS["timed"] = _WEB | {"network": {"latency": 0.01, "bandwidth": 1e6}}


def output_of(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main(list(arguments))
    return printed.getvalue()


def names():
    """Each public name, with the members of a class and the arguments of a function."""
    for name in p2p.__all__:
        public = getattr(p2p, name)
        yield name
        if inspect.isfunction(public):
            for place, argument in enumerate(inspect.signature(public).parameters.values()):
                if argument.kind is not argument.VAR_KEYWORD:
                    yield f"{name}({place}: {argument.name})"
    members = {*dir(p2p.Result), *p2p.Result.__dataclass_fields__}
    yield from (f"Result.{member}" for member in members if not member.startswith("_"))


def flags():
    for command in re.findall(r"^ {4}(\w+)", output_of("--help"), re.MULTILINE):
        for flag in re.findall(r"(?m)(?:^ {2}|, )(--[a-z-]+)", output_of(command, "--help")):
            yield f"{command} {flag}"


def config_keys(kind=None, prefix=""):
    """Each key, and each choice that it offers."""
    from msgspec import inspect as types

    kind = kind or types.type_info(Config)
    if isinstance(kind, types.StructType):
        for field in kind.fields:
            yield prefix + field.name
            yield from config_keys(field.type, f"{prefix}{field.name}.")
    elif prefix == "partition." and isinstance(kind, types.StrType):
        # It takes a file too, so its choices are not in its type.
        yield from (f"partition = {value}" for value in p2p.config.loading.PARTITIONS)
    elif isinstance(kind, types.LiteralType):
        yield from (f"{prefix[:-1]} = {value}" for value in kind.values)
    else:
        inner = [getattr(kind, name) for name in ("type", "item_type") if hasattr(kind, name)]
        for member in [*inner, *getattr(kind, "types", ())]:
            yield from config_keys(member, prefix)


def keys_of(value, prefix=""):
    for item in value[:1] if isinstance(value, list) else ():
        yield from keys_of(item, prefix)
    for key, item in value.items() if isinstance(value, dict) else ():
        yield prefix + key
        yield from keys_of(item, f"{prefix}{key}.")


def datasets_of(path):
    found = []
    with h5py.File(path) as file:
        file.visit(found.append)
        return [name for name in found if not name.startswith("state/")] + [f"@{name}" for name in file.attrs]


def columns(folder):
    config = Path(folder, "sweep.toml")
    config.write_text('graph = "six-page"\nsimulate = 2\n[sweep]\nprotocol = ["push", "average"]\n')
    output_of("sweep", str(config), "--out", f"{folder}/sweep", "--quiet")
    with open(f"{folder}/sweep/results.csv", encoding="utf-8-sig") as file:
        return next(csv.reader(file))


def surface():
    found = {"names": sorted(names()), "flags": sorted(set(flags())), "config keys": sorted(set(config_keys()))}
    with tempfile.TemporaryDirectory() as folder:
        for name, settings in RUNS.items():
            summary = p2p.run(out=f"{folder}/{name}.h5", **settings).summary
            found[f"summary of {name}"] = sorted(keys_of(summary))
            found[f"datasets of {name}"] = sorted(datasets_of(f"{folder}/{name}.h5"))
        found["columns"] = columns(folder)
    return found


if __name__ == "__main__":
    protocols = re.findall(r"```python\n(.*?)```", Path(sys.argv[1]).read_text(), re.DOTALL)
    parts = {"protocols": protocols} | surface()
    print("{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(part)}" for key, part in parts.items()) + "\n}")
