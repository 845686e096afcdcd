"""Times four clients of a memcached that listens on loopback. Only the server runs with a library."""

import getpass
import hashlib
import os
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

from model import BenchError, Launch, Sample
from processes import Child, execute, started
from workshop import Workshop

ADDRESS = "127.0.0.1"
CLIENTS, BATCHES = 4, 80


def client(port: int, time_limit: float, batches: int, number: int) -> bytes:
    keys = [b"key-%d-%d" % (number, n) for n in range(200)]
    request = b"".join(b"set %s 0 0 %d noreply\r\n%s\r\n" % (key, len(key) * 8, key * 8) for key in keys)
    request += b"get " + b" ".join(keys) + b"\r\n"
    digest = hashlib.sha256()
    with socket.create_connection((ADDRESS, port), time_limit) as connection:
        for _ in range(batches):
            connection.sendall(request)
            reply = b""
            while not reply.endswith(b"END\r\n"):
                if not (more := connection.recv(1 << 16)):
                    raise BenchError("memcached closed a connection")
                reply += more
            digest.update(reply)
    return digest.digest()


def port_of(server: Child, port_file: Path) -> int:
    while not port_file.exists():
        if server.exits_within(0.002) or time.perf_counter() > server.start + server.time_limit:
            raise BenchError(f"memcached did not start: {server.wait().stderr}")
    return int(port_file.read_text().split()[-1])


def memcached(shop: Workshop, launch: Launch) -> Sample:
    # With port -1 it picks a free one, and writes that to a file.
    port_file = shop.directory / f"memcached-port-{threading.current_thread().name}"
    port_file.unlink(missing_ok=True)
    command = ["memcached", "-l", ADDRESS, "-p", "-1", "-U", "0", "-t", "4", "-u", getpass.getuser()]
    command.append("--enable-shutdown")
    if launch.tool:
        # memcached sets its limit on descriptors to its limit on connections, and valgrind allows only one value.
        launch = replace(launch, tool=replace(launch.tool, command=["prlimit", "--nofile=1024", *launch.tool.command]))
        command += ["-c", execute(["sh", "-c", "ulimit -Hn"], launch).result.decode().strip()]
    # An orderly exit takes many times as long as the clients, so a run that is only timed does without.
    is_orderly = shop.is_short or bool(launch.tool)
    with started(command, launch.setting(MEMCACHED_PORT_FILENAME=str(port_file))) as server:
        port, start = port_of(server, port_file), time.perf_counter()
        with ThreadPoolExecutor(CLIENTS) as pool:
            digests = list(pool.map(partial(client, port, server.time_limit, shop.scaled(BATCHES)), range(CLIENTS)))
        seconds = time.perf_counter() - start
        if is_orderly:
            with socket.create_connection((ADDRESS, port), server.time_limit) as connection:
                connection.sendall(b"shutdown\r\n")
                connection.recv(1)
        else:
            os.kill(server.process.pid, signal.SIGKILL)
        done = server.wait()
    if done.status != (0 if is_orderly else -signal.SIGKILL) or "dimmunix" in done.stderr:
        raise BenchError(f"memcached exited with {done.status}: {done.stderr}")
    return Sample(seconds * 1000, b"".join(digests), done.counts)
