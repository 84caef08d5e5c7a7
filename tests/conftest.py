import gc
import importlib
import os
import signal
import subprocess
import tempfile

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.helpers", "tests.swarm")

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the slow sets")


def pytest_configure(config):
    if not config.getoption("--slow"):
        os.environ["P2P_QUICK_TESTS"] = "1"


@pytest.fixture(scope="session", autouse=True)
def _kernels():
    """On a cold cache, two workers compile from opposite ends, and each finds the other's half done."""
    from p2p import jit

    for module in ("job.job", "protocols.push", "protocols.power"):
        importlib.import_module(f"p2p.{module}")
    if os.environ.get("PYTEST_XDIST_WORKER") == "gw1":
        jit._unloaded.reverse()
    jit.load_kernels()
    # Else each full collection walks all that Numba has loaded.
    gc.freeze()


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Open MPI names a folder after its process id, and cannot start if a job that was killed has left that one.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        monkeypatch.setenv("TMPDIR", folder)
        yield


@pytest.fixture(autouse=True)
def _time_out():
    """No test may hang, whether it waits for ranks or spins itself."""

    def expire(number, frame):
        raise TimeoutError("the test ran for five minutes")

    signal.signal(signal.SIGALRM, expire)
    signal.alarm(300)
    yield
    signal.alarm(0)


@pytest.fixture
def command(capsys):
    """Run `p2p` in this process, which saves a second of imports."""
    from p2p.cli import main

    def call(*arguments):
        status = main(list(map(str, arguments)))
        return subprocess.CompletedProcess(arguments, status, *capsys.readouterr())

    return call
