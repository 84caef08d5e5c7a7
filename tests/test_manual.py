"""The configs, and the commands that the manual tells users to type."""

import doctest
import inspect
import os
import re
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import p2p
from p2p.config import Config
from tests.helpers import CHECKOUT, execute, summary_of, write

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
CONFIGS = CHECKOUT / "configs"
ON_PATH = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (CHECKOUT / page).read_text(), re.DOTALL)


# The paper's has a test of its own.
@pytest.mark.parametrize(
    "config", sorted({*CONFIGS.rglob("*.toml")} - {CONFIGS / "paper.toml"}), ids=lambda path: path.stem
)
@pytest.mark.slow
def test_every_config_runs(config, command):
    if "sweep" in tomllib.loads(config.read_text()):
        outcome = summary_of(command("sweep", config, "--out", "out", "--seed", 0, "--jobs", 1, "--json"))
        assert outcome["ran"] + outcome["skipped"] == outcome["points"] > 1 and Path(outcome["report"]).exists()
    else:
        summary = summary_of(command("run", config, "--json"))
        if summary["problem"] == "pagerank":
            assert summary["error"] <= summary["error_bound"] and summary["error"] < 0.05
        else:
            assert summary["converged"] and summary["spread"] <= summary["tolerance"]


@pytest.mark.slow
def test_the_commands_of_the_readme(tmp_path):
    """In a copy of the checkout, but with this environment. CI itself starts with the test command."""
    for folder in ("launch", "configs"):
        shutil.copytree(CHECKOUT / folder, tmp_path / folder)
    write(tmp_path / "launch" / "environment.sh", "")
    commands = [line for block in blocks("README.md", "sh") for line in block.splitlines()]
    assert commands.pop(1).startswith("launch/test") and "launch/test" in (CHECKOUT / ".ci" / "run").read_text()
    done = execute(["bash", "-ec", "\n".join(commands)], env=ON_PATH)
    assert done.returncode == 0 and "4 (mpi)" in done.stdout, done.stderr


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    done = execute(["bash", "-ec", "".join(blocks("docs/tutorial.md", "sh"))], env=ON_PATH)
    assert done.returncode == 0, done.stderr
    names = {}
    exec(blocks("docs/tutorial.md", "python")[0], names)
    assert names["result"].top(1)[0][0] == "news"
    assert (2 * names["cost"]["push"] < names["cost"]["power"]).all()
    assert names["cost"]["push"][32] > names["cost"]["push"][2]


def test_the_fault_table_of_the_manual(tmp_path):
    assert p2p.run(
        write(tmp_path / "a.toml", blocks("docs/faults.md", "toml")[0]), graph="web:500", simulate=4
    ).converged


@pytest.mark.parametrize("name", p2p.__all__)
def test_each_public_name_has_its_parameters_and_an_example_that_runs(name):
    public = getattr(p2p, name)
    text = inspect.cleandoc(public.__doc__)
    parameters = inspect.signature(public).parameters if name != "InputError" else ["args"]
    assert [each for each in parameters if not each.startswith("_") and not re.search(rf"\b{each}(:|`)", text)] == []
    example = doctest.DocTestParser().get_doctest(text, {"p2p": p2p, "np": np, "Path": Path}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_every_key_is_in_the_manual():
    page = (CHECKOUT / "docs" / "configuration.md").read_text()
    assert [key for key in Config.__struct_fields__ if f"`{key}`" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        target = page.parent / path
        assert target.exists()
        if anchor:
            assert anchor in [
                title.lower().replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", target.read_text())
            ]
