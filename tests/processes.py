"""The command line in real processes, forked from a server that has done the slow imports."""

import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "smgrid.cli.app",
        "smgrid.ingestion.ingest",
        "smgrid.methods.gapfill.gapfill",
        "smgrid.reporting.summaries",
        "s3fs",
    ]
)
_CHANGES = ("os.rename", "os.remove", "os.rmdir")


class Running:
    """``smgrid ARGUMENTS`` as the leader of a process group. ``before`` is called in it first."""

    def __init__(self, *arguments, cwd=None, before=None):
        self.arguments = [str(argument) for argument in arguments]
        self._output = tempfile.TemporaryDirectory()
        setting = (self.arguments, cwd or os.getcwd(), dict(os.environ), self._output.name, before)
        self._process = _CONTEXT.Process(target=_main, args=setting)
        self._process.start()
        self.pid = self._process.pid

    def wait_for(self, condition):
        deadline = time.monotonic() + 120
        while not (found := condition()):
            assert self._process.is_alive(), self.result()
            assert time.monotonic() < deadline
            time.sleep(0.005)
        return found

    def signal(self, number):
        os.killpg(self.pid, number)

    def result(self, timeout=400):
        self._process.join(timeout)
        hung = self._process.is_alive()
        with suppress(ProcessLookupError):
            self.signal(signal.SIGKILL)
        with self._output as folder:
            out, err = (Path(folder, name).read_text() for name in ("1", "2"))
        assert not hung, f"{self.arguments} hung: {err}"
        return subprocess.CompletedProcess(self.arguments, self._process.exitcode, out, err)


def _main(arguments, cwd, environment, output, before):
    os.setsid()
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for number in (1, 2):
        os.dup2(os.open(f"{output}/{number}", os.O_WRONLY | os.O_CREAT), number)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.argv = ["smgrid", *arguments]
    if before:
        before()
    from smgrid.cli.app import main

    main()


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def stop(process):
    for each in (*process.children(recursive=True), process):
        each.kill()


def at_change(store, number, log, stop=signal.SIGKILL):
    """Signal the process group just before that change to the store's files; log the others."""
    count, lock, file = 0, threading.Lock(), os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)

    def hook(event, args):
        nonlocal count
        # Removing a tree names its files relative to their folder.
        if event in _CHANGES and (store in str(args[0]) or args[-1] != -1):
            with lock:
                if count == number:
                    os.killpg(0, stop)
                count += 1
                os.write(file, f"{event} {args[1] if event == 'os.rename' else args[0]}\n".encode())

    sys.addaudithook(hook)
