"""All that a release offered is still there. `surface.py` made each record in its release; they never change."""

import json
import re
from pathlib import Path

import pytest

import p2p
from tests.helpers import write
from tests.releases.surface import surface

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))}


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.mark.parametrize("release", RELEASES)
def test_the_public_surface_is_kept(release, today):
    parts = {part: listed for part, listed in RELEASES[release].items() if part != "protocols"}
    missing = {part: sorted(set(listed) - set(today[part])) for part, listed in parts.items()}
    assert all(parts.values()) and not {part: names for part, names in missing.items() if names}


@pytest.mark.parametrize(
    ("release", "number"),
    [(release, number) for release, record in RELEASES.items() for number in range(len(record["protocols"]))],
)
@pytest.mark.parametrize("faults", [{}, {"loss": 0.2, "delay": [0, 2]}], ids=["calm", "lossy"])
def test_the_protocols_of_its_manual_run(release, number, faults, tmp_path):
    code = RELEASES[release]["protocols"][number]
    module = f"manual_{release}_{number}"
    write(tmp_path / f"{module}.py", code)
    protocol = f"{module}:{re.search(r'class ([A-Za-z]+)', code)[1]}"
    summary = p2p.run(graph="small-world:20:8:0.2", protocol=protocol, simulate=3, faults=faults).summary
    assert summary["converged"] and summary.get("error", summary.get("spread")) <= 1e-8
