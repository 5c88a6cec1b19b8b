import os
import signal
import socket
import subprocess
import sys
import time

import dask
import pytest
from distributed import Scheduler, Security, SpecCluster, Worker

import smgrid
from smgrid.cluster import connect
from smgrid.parallel.clusters import ClusterFile
from smgrid.parallel.jobs import with_defaults

QUICK = {"distributed.comm.timeouts.connect": "0.3s"}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
SLURM = 'kind = "slurm"\nsize = 2\n[options]\ncores = 2\nmemory = "2GB"\n'
ON_LOOPBACK = 'scheduler_options = {host = "127.0.0.1"}\n'


@pytest.fixture
def described(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(text):
        (tmp_path / "c.toml").write_text(text)
        return "c.toml"

    return write


@pytest.fixture
def fake_slurm(tmp_path, monkeypatch):
    """A queue whose jobs never start, and which notes what it is asked."""

    def install(**changes):
        programs = {
            "sbatch": 'cp "$1" script; echo $$ | tee -a submitted',
            "squeue": "cat submitted",
            "scancel": 'echo "$1" >> cancelled',
        }
        for name, body in (programs | changes).items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")

    return install


def in_process(workers, **options):
    worker = {"cls": Worker, "options": LOOPBACK | {"nthreads": 1} | options}
    scheduler = {"cls": Scheduler, "options": LOOPBACK | options}
    specs = dict.fromkeys(range(workers), worker)
    return SpecCluster(specs, scheduler, worker, security=options.get("security"), silence_logs=50)


def refusal(**where):
    with pytest.raises(smgrid.SmgridError) as caught, connect(**where) as client:
        client.submit(abs, -1).result(timeout=30)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("kind: slurm", "not a TOML file"),
        ('kind = "slrum"\nsize = 1', "kind must be one of"),
        ('kind = "local"\nsise = 1', "Did you mean size?"),
        ('kind = "local"\nsize = [3, 2]', "size must be"),
        ('kind = "local"\nsize = true', "size must be"),
        ('kind = "local"\nsize = 1\n[options]\nmemory_limt = 1', "Did you mean memory_limit?"),
        ('kind = "local"\nsize = 1\n[options]\nhost = "127.0.0.2"', "127.0.0.1 only"),
        ('kind = "slurm"\nsize = 1', "cores and memory"),
        (SLURM + "waltime = 5", "Did you mean walltime?"),
        (SLURM + 'walltime = "2h"', "walltime must be"),
        (SLURM + 'job_script_prologue = "module load python"', "must be a list"),
        (SLURM + "n_workers = 3", "size sets"),
        (SLURM + ON_LOOPBACK, "sbatch is not on the PATH"),
    ],
)
def test_a_mistake_in_the_file_is_named(described, monkeypatch, text, cause):
    monkeypatch.setenv("PATH", "")
    message = refusal(cluster=described(text))
    assert message.startswith("c.toml")
    assert cause in message


def test_a_missing_file_or_extra_and_two_choices(described, monkeypatch):
    assert "none.toml: cannot read" in refusal(cluster="none.toml")
    assert "not both" in refusal(workers=1, cluster="none.toml")
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    assert refusal(cluster=described(SLURM)).startswith("c.toml: This needs dask_jobqueue")


@pytest.mark.parametrize(
    ("kind", "walltime", "minutes"),
    [
        ("slurm", '"02:00:00"', 120),
        ("slurm", "02:00:00", 120),
        ("slurm", "120", 120),
        ("slurm", '"24:00"', 24),
        ("slurm", '"1-12"', 36 * 60),
        ("lsf", '"24:00"', 24 * 60),
        ("pbs", "7200", 120),
    ],
)
def test_workers_retire_before_the_walltime(described, kind, walltime, minutes):
    file = ClusterFile.read(described(SLURM.replace("slurm", kind) + f"walltime = {walltime}"))
    expected = ["--lifetime", f"{minutes * 55}s", "--lifetime-stagger", f"{minutes * 5 // 2}s"]
    assert with_defaults(file)["worker_extra_args"][-4:] == expected


def test_a_local_cluster_from_a_file_takes_its_options(described):
    text = 'kind = "local"\nsize = 2\n[options]\nprocesses = false\nthreads_per_worker = 3\n'
    with connect(cluster=described(text + 'protocol = "tcp://"')) as client:
        assert list(client.nthreads().values()) == [3, 3]


@pytest.mark.parametrize(
    ("programs", "cause"),
    [
        ({"sbatch": "echo Invalid partition >&2; exit 1"}, "refused a job: Invalid partition."),
        ({"squeue": "true"}, "ended before its workers connected. See its log in slurm-"),
    ],
)
def test_jobs_that_fail_end_the_wait(described, fake_slurm, programs, cause):
    fake_slurm(**programs)
    message = refusal(cluster=described(SLURM + ON_LOOPBACK))
    assert message.startswith("c.toml: ")
    assert cause in message


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_cancels_the_queued_jobs(described, fake_slurm, tmp_path, number):
    fake_slurm()
    described(SLURM + ON_LOOPBACK)
    script = (
        "import signal, dask, typer; from smgrid.cli.computing import computing\n"
        "from smgrid.cli.terminal import reporting\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def main():\n"
        "    with reporting(), computing(None, None, 'c.toml'):\n"
        "        dask.delayed(abs)(1).compute()\n"
        "typer.run(main)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE, text=True) as run:
        assert "No slurm job has a worker yet" in run.stderr.readline()
        time.sleep(0.2)
        run.send_signal(number)
        assert run.stderr.read() == "Interrupted. The same command goes on from here.\n"
        assert run.wait(30) == 128 + number
    submitted, cancelled = ((tmp_path / n).read_text().split() for n in ("submitted", "cancelled"))
    assert len(submitted) == 2
    assert set(submitted) == set(cancelled)
    for words in ("tls://127.0.0.1", "--nthreads 1 ", "--nworkers 2 ", "--lifetime 1650s"):
        assert words in (tmp_path / "script").read_text()
    assert not list(tmp_path.glob(".dask-jobqueue*"))


@pytest.mark.parametrize("listening", [False, True])
def test_a_closed_or_silent_port(listening):
    with socket.socket() as server, dask.config.set(QUICK):
        server.bind(("127.0.0.1", 0))
        if listening:
            server.listen()
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        assert refusal(scheduler=address).startswith(f"No Dask scheduler answers at {address}.")


def test_a_scheduler_with_no_workers_is_waited_for_with_a_notice(capsys):
    with in_process(0) as cluster, connect(scheduler=cluster.scheduler_address) as client:
        assert "has no workers. Waiting" in capsys.readouterr().err
        future = client.submit(abs, -1)
        cluster.scale(1)
        assert future.result(timeout=30) == 1


@pytest.mark.parametrize(
    ("source", "late", "words"),
    [
        ("raise ImportError", False, "has no smgrid"),
        ("__version__ = '0.0.1'", True, "smgrid 0.0.1"),
    ],
)
def test_a_worker_with_another_smgrid_takes_no_task(tmp_path, source, late, words):
    (tmp_path / "smgrid.py").write_text(source)
    with in_process(0) as cluster:
        address, mark, workers = cluster.scheduler_address, tmp_path / "ran", []

        def start():
            line = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
            line += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            workers.append(subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.DEVNULL))

        def run():
            with connect(scheduler=address) as client:
                future = client.submit(os.mkdir, str(mark))
                start()
                future.result(timeout=30)

        try:
            if not late:
                start()
                cluster.wait_for_workers(1, timeout=30)
            with pytest.raises(smgrid.SmgridError, match=f"worker tcp://.*{words}"):
                run()
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert not mark.exists()


def test_tls_needs_the_certificates_in_dask_s_configuration(tmp_path):
    def settings(name):
        security = Security.temporary()
        (path := tmp_path / name).write_text(security.tls_client_key + security.tls_client_cert)
        prefix = "distributed.comm.tls"
        return security, {f"{prefix}.ca-file": str(path), f"{prefix}.client.cert": str(path)}

    (security, right), (_, wrong) = settings("right.pem"), settings("wrong.pem")
    with in_process(1, security=security, protocol="tls://") as cluster:
        address = cluster.scheduler_address
        with dask.config.set(right), connect(scheduler=address) as client:
            assert client.scheduler.address.startswith("tls://127.0.0.1")
            assert client.submit(abs, -1).result(timeout=30) == 1
        for config in (wrong, {}):
            with dask.config.set(config | QUICK):
                assert "certificates" in refusal(scheduler=address)
