"""Processes that the tests start, wait for and end."""

import random
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import psutil
from cluster.tools import ServiceError

LOOPBACK = "127.0.0.1"
PATIENCE = 600
"""Seconds. Only a process that hangs takes so long."""


class Service:
    """A child process, with its output in ``log``."""

    def __init__(self, command: Sequence[object], log: Path, env: Mapping[str, str]) -> None:
        self.log = log
        with log.open("ab") as output:
            self.process = subprocess.Popen(
                list(map(str, command)), cwd=log.parent, env=env, stdin=subprocess.PIPE, stdout=output, stderr=output
            )

    def wait_until(self, is_ready: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE
        while not is_ready():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise ServiceError(f"A service did not start. {self.log} ends:\n{self.log.read_text()[-3000:]}")
            time.sleep(0.1)

    def kill(self) -> None:
        if self.process.poll() is None:
            kill_family(self.process.pid)
        self.process.communicate()


def family(pid: int) -> list[psutil.Process]:
    """A process and its descendants."""
    parent = psutil.Process(pid)
    return [parent, *parent.children(recursive=True)]


def kill_family(pid: int) -> None:
    for process in family(pid):
        with suppress(psutil.NoSuchProcess):
            process.kill()


def listening(pid: int) -> set[tuple[str, int]]:
    """The addresses at which a process and its descendants can be reached."""
    found = set()
    for process in family(pid):
        with suppress(psutil.NoSuchProcess):
            found |= {
                (each.laddr.ip.removeprefix("::ffff:"), each.laddr.port)
                for each in process.net_connections()
                if each.status == psutil.CONN_LISTEN or (each.type == socket.SOCK_DGRAM and not each.raddr)
            }
    return found


def free_ports(count: int) -> list[int]:
    """Below the range from which the system gives ports to other programs, and above Spark Connect's."""
    ports: list[int] = []
    for port in random.SystemRandom().sample(range(20_000, 30_000), 1000):
        with suppress(OSError), socket.socket() as probe:
            probe.bind((LOOPBACK, port))
            ports.append(port)
        if len(ports) == count:
            return ports
    raise ServiceError("There are not enough free ports between 20000 and 30000.")
