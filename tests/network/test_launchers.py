"""Launchers, schedulers and file systems, with mock environments where the real ones are not here."""

import json
import os
import shutil
import signal
import sys
import time
from pathlib import Path

import pytest

import p2p
from p2p.transport import launcher
from tests.helpers import CHECKOUT, P2P, assert_refused, execute, finish, mpirun, start, summary_of, write

SIX = ["run", "--graph", "six-page", "--json"]
SHELL = {"SLURM_JOB_ID": "7", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "40000"}


def script(path, text):
    path.parent.mkdir(exist_ok=True)
    write(path, f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


@pytest.mark.parametrize(
    ("environment", "size"),
    [
        ({"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, 1),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "PMIX_RANK": "0", "PMIX_NAMESPACE": "slurm.pmix.7.0"}, 4),
        (SHELL, 1),
        (SHELL | {"PMI_SIZE": "4", "PMI_RANK": "0"}, 1),
        (SHELL | {"PMIX_RANK": "0", "PMIX_NAMESPACE": "slurm.pmix.7.0"}, 1),
        (SHELL | {"SLURM_PROCID": "2"}, 4),
        (SHELL | {"OMPI_COMM_WORLD_SIZE": "3"}, 3),
        (SHELL | {"PMI_SIZE": "3", "PMI_RANK": "0", "MPI_LOCALNRANKS": "3"}, 3),
        ({"PMI_SIZE": "8", "PMI_RANK": "5", "I_MPI_ROOT": "/opt/intel"}, 8),
    ],
)
def test_what_an_environment_says_of_the_job(environment, size, monkeypatch):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert launcher.launched_size() == size


def test_commands_work_in_the_shell_of_srun():
    assert execute([*P2P, "--help"], env=os.environ | SHELL).returncode == 0
    assert summary_of(execute([*P2P, *SIX, "--ranks", 2], env=os.environ | SHELL))["servers"] == 2


@pytest.mark.parametrize("variable", ["PMIX_RANK", "PMI_ID", "PALS_RANKID"])
@pytest.mark.slow
def test_a_launcher_that_gives_no_size(variable):
    """Real ranks, told no more than prterun, `mpiexec -pmi-port` and Cray's launcher tell them."""
    program = f"""
import os
from mpi4py import MPI
for name in [name for name in os.environ if name.startswith(("OMPI_COMM_", "PMI_", "PMIX_RANK", "MPI_LOCAL"))]:
    del os.environ[name]
os.environ["{variable}"] = str(MPI.COMM_WORLD.rank)
from p2p.cli import main
raise SystemExit(main({SIX}))
"""
    assert summary_of(execute([*mpirun(2), sys.executable, "-c", program]))["servers"] == 2


def test_a_rank_that_mpi_does_not_know_is_refused():
    done = execute([*P2P, *SIX], env=os.environ | {"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "2"})
    assert_refused(done, "does not match the loaded library")


def test_the_flags_suit_open_mpi_4(monkeypatch):
    monkeypatch.setattr(launcher, "mpi_library", lambda: ("Open MPI", (4, 1, 4), ""))
    monkeypatch.setattr(launcher, "find_mpirun", lambda: "mpirun")
    assert "self,vader" in launcher.mpirun_command(2, True) and "--with-ft" not in launcher.mpirun_command(2, True)


def test_a_launcher_that_is_not_on_the_path_finds_its_own_helper(tmp_path, monkeypatch):
    """Intel's mpirun is a script that calls mpiexec.hydra by name, and MPICH has a program of that name too."""
    found = script(tmp_path / "intel" / "mpirun", "exec mpiexec.hydra")
    script(tmp_path / "intel" / "mpiexec.hydra", "exit 0")
    script(tmp_path / "mpich" / "mpiexec.hydra", "exit 1")
    monkeypatch.setenv("PATH", str(tmp_path / "mpich"))
    monkeypatch.setattr(launcher, "mpirun_command", lambda ranks, survive: [str(found)])
    assert launcher.start_ranks(2, []).wait(60) == 0


def test_a_missing_library_shows_the_error_of_the_loader():
    done = execute([*P2P, *SIX, "--ranks", 2], env=os.environ | {"MPI4PY_LIBMPI": "no-such-library.so"})
    assert_refused(done, "no-such-library.so")


@pytest.mark.parametrize("out", [None, "results/new/run.h5"])
def test_new_ranks_need_no_local_temporary_folder(out, tmp_path, monkeypatch):
    real = launcher.start_ranks
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "local"))
    (tmp_path / "local").mkdir()

    def on_other_nodes(*arguments):
        shutil.rmtree(tmp_path / "local")
        return real(*arguments)

    monkeypatch.setattr("p2p.library.new_ranks.start_ranks", on_other_nodes)
    assert p2p.pagerank([(0, 1), (1, 0)], ranks=2, out=out).summary["transport"] == "mpi"
    assert not list(tmp_path.rglob(".p2p-*"))


def test_the_process_that_starts_ranks_loads_no_solver():
    program = f"import sys; from p2p.cli import main; main({[*SIX, '--ranks', '2']}); "
    program += "assert not sys.modules.keys() & {'numba', 'numpy', 'h5py'}"
    assert summary_of(execute([sys.executable, "-c", program]))["converged"]


@pytest.mark.slow
def test_a_restarted_slurm_job_resumes_only_its_own_run(tmp_path, command):
    script(tmp_path / "bin" / "srun", 'shift; exec "$@"')
    script(tmp_path / "bin" / "p2p", f'exec "{sys.executable}" -m p2p "$@"')
    environment = os.environ | {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}", "SLURM_RESTART_COUNT": "1"}
    config = write(tmp_path / "job.toml", 'graph = "web:300"\nprotocol = "gossip"\nrounds = 300\n')

    def job(*flags):
        return execute([CHECKOUT / "launch" / "slurm", config, "out.h5", "--json", *flags], env=environment)

    for old in (["--graph", "six-page"], [config, "--seed", 1, "--walltime", 1e-9]):
        command("run", *old, "--out", "out.h5", "--force")
        assert_refused(job(), "exists")
    assert command("run", config, "--walltime", 1e-9, "--out", "out.h5", "--force").returncode == 3
    done = job()
    assert summary_of(done)["rounds"] == 300 and "resuming from round" in done.stderr


def test_a_round_that_lasts_for_minutes_ends_at_the_second_signal(tmp_path):
    p2p.pagerank("six-page", protocol="gossip", wake="one", rounds=1)
    program = """
import p2p, p2p.rounds.rounds as rounds
def advance(self, real=rounds.Rounds.advance):
    print(flush=True)
    real(self)
rounds.Rounds.advance = advance
p2p.pagerank("six-page", protocol="gossip", wake="one", window=10**9, rounds=2)
"""
    process = start([sys.executable, "-c", program])
    process.stdout.readline()
    for _ in range(2):
        time.sleep(0.5)
        process.send_signal(signal.SIGTERM)
    done = finish(process, 60)
    assert done.returncode == 1 and "interrupted" in done.stderr


def test_peak_memory_is_in_bytes_on_macos(monkeypatch):
    on_linux = p2p.pagerank("six-page").servers["peak_memory"][0]
    monkeypatch.setattr("p2p.observer.closing.sys", type("sys", (), {"platform": "darwin"}))
    assert p2p.pagerank("six-page").servers["peak_memory"][0] == pytest.approx(on_linux / 1024, rel=0.2)


def test_no_folder_stays_where_an_open_file_cannot_be_removed(tmp_path, monkeypatch):
    """As on NFS, a file that is removed while open stays under another name until it is closed."""
    unlink, close, ghosts = os.unlink, os.close, []

    def silly_rename(path, **options):
        unlink(path, **options)
        if str(path).endswith("lock"):
            ghosts.append(tmp_path / "run.h5.checkpoints" / ".nfs0001")
            ghosts[-1].touch()

    def close_and_tidy(handle):
        if os.readlink(f"/proc/self/fd/{handle}").endswith("lock (deleted)"):
            unlink(ghosts[-1])
        close(handle)

    monkeypatch.setattr(os, "unlink", silly_rename)
    monkeypatch.setattr(os, "close", close_and_tidy)
    p2p.pagerank("six-page", out="run.h5", checkpoint_every=2)
    assert ghosts and os.listdir(tmp_path) == ["run.h5"]


KERNELS = {
    "inner.py": "from p2p.jit import kernel\n@kernel()\ndef inner():\n    return {}\n",
    "outer.py": "from p2p.inner import inner, kernel\n@kernel()\ndef outer():\n    return inner()\n",
}


def kernel_answer(before=""):
    """Return what the kernel gives in a new process, and whether the cache had it."""
    report = "from p2p.outer import outer; print([outer(), len(outer.stats.cache_hits)])"
    return json.loads(execute([sys.executable, "-B", "-c", before + report]).stdout)


@pytest.fixture
def small_package(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    (tmp_path / "p2p").mkdir()
    for name in ("jit.py", "kernel_cache.py", "lanes.py"):
        shutil.copy(Path(p2p.__file__).with_name(name), tmp_path / "p2p")
    write(tmp_path / "p2p" / "__init__.py", "")
    write(tmp_path / "p2p" / "outer.py", KERNELS["outer.py"])
    write(tmp_path / "p2p" / "inner.py", KERNELS["inner.py"].format(1))


def test_each_cpu_has_its_own_kernel_files(small_package, tmp_path):
    on_another = "import os; os.environ['NUMBA_CPU_NAME'] = 'generic'; "
    assert [kernel_answer(), kernel_answer(on_another)] == [[1, 0], [1, 0]]
    # Two files and no index: whoever writes last, neither can stand for the other.
    assert len(list(tmp_path.glob("p2p/__pycache__/kernels/p2p.outer.outer-*"))) == 2
    assert [kernel_answer(), kernel_answer(on_another)] == [[1, 1], [1, 1]]


def test_a_warm_cache_in_a_read_only_install_is_used(small_package, tmp_path):
    # Root may write anywhere, so the refusal is played.
    read_only = "import os; os.access = lambda path, mode: 'home' in str(path); "
    assert [kernel_answer(), kernel_answer(read_only)] == [[1, 0], [1, 1]]
    write(tmp_path / "p2p" / "inner.py", KERNELS["inner.py"].format(2))
    assert [kernel_answer(read_only), kernel_answer(read_only)] == [[2, 0], [2, 1]]
    assert list(tmp_path.glob("home/*/p2p.outer.outer-*"))


def test_the_kernel_cache_follows_every_source_and_outlives_a_full_disk(small_package, tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)); "
    assert [kernel_answer(), kernel_answer()] == [[1, 0], [1, 1]]
    write(tmp_path / "p2p" / "inner.py", KERNELS["inner.py"].format(2))
    assert [kernel_answer(full), kernel_answer()] == [[2, 0], [2, 0]]


def test_new_ranks_keep_the_users_pmix_settings_and_lose_the_launchers(tmp_path, monkeypatch):
    found = script(tmp_path / "mpirun", "env > seen")
    monkeypatch.setattr(launcher, "mpirun_command", lambda *_: [str(found)])
    monkeypatch.setenv("PMIX_MCA_gds", "hash")
    monkeypatch.setenv("PMIX_SERVER_URI4", "outer")
    launcher.start_ranks(2, []).wait()
    seen = Path("seen").read_text()
    assert "PMIX_MCA_gds=hash" in seen and "PMIX_SERVER_URI4" not in seen


def test_under_grid_engine_ranks_may_use_the_network(monkeypatch):
    monkeypatch.setattr(launcher, "mpi_library", lambda: ("Open MPI", (5, 0, 8), ""))
    monkeypatch.setattr(launcher, "find_mpirun", lambda: "mpirun")
    monkeypatch.setenv("PE_HOSTFILE", "hosts")
    assert "btl" not in launcher.mpirun_command(2)


def test_the_callers_own_mpi_still_starts_after_new_ranks():
    program = "import p2p; p2p.pagerank('six-page', ranks=2); from mpi4py import MPI; print(MPI.Is_initialized())"
    assert execute([sys.executable, "-c", program]).stdout.strip() == "True"


def test_a_request_to_the_ranks_needs_no_new_file(tmp_path):
    """NFS would go on saying, for a minute, that a new file is missing."""
    from p2p.observer.signals import Requests

    outside, inside = Requests(), Requests()
    inside.file = Path(write(tmp_path / "requests", ""))
    for asked in [(False, False), (True, False), (False, False), (True, True)]:
        outside.checkpoint, outside.stop = asked
        outside.pass_on(inside.file)
        inside.read_file()
        assert (inside.checkpoint, inside.stop) == asked and os.listdir(tmp_path) == ["requests"]
        inside.checkpoint = False
