"""Whole programs: two of our own, and Debian's."""

import getpass
import hashlib
import os
import random
import re
import socket
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

from model import ROOT, TIME_LIMIT, BenchError, Environment, Sample, Workshop, execute

PATTERN = "deadlock"

SQL = """
PRAGMA threads = 2;
CREATE TABLE t AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows})
  SELECT i, (i * 7919) % 10007 AS k, printf('%08x', i * 2654435761 % 4294967296) AS s FROM n;
CREATE INDEX by_text ON t(s);
SELECT k % 10, count(*), max(s), sum(length(upper(s) || i)) FROM t GROUP BY 1;
"""

PYTHON = """
import hashlib, queue, sys, threading
jobs, lock, total = queue.Queue(64), threading.Lock(), [0]
def work():
    while (job := jobs.get()) is not None:
        byte = hashlib.sha256(b"%d" % job * 4000).digest()[0] + sum(range(job % 2000))
        with lock:
            total[0] += byte
threads = [threading.Thread(target=work) for _ in range(4)]
[thread.start() for thread in threads]
[jobs.put(job) for job in [*range(int(sys.argv[1])), None, None, None, None]]
[thread.join() for thread in threads]
print(total)
"""

NODE = """
const { Worker } = require("worker_threads");
const work = `
  const { promisify } = require("util"), zlib = require("zlib"), { parentPort, workerData } = require("worker_threads");
  (async () => {
    let sum = 0;
    for (let i = 0; i < workerData; i++) {
      const rows = JSON.stringify(Array.from({ length: 500 }, (_, k) => ({ k, v: (i * k) % 97 })));
      sum += (await promisify(zlib.gzip)(rows)).length;
    }
    parentPort.postMessage(sum);
  })();`;
const start = () => new Worker(work, { eval: true, workerData: Number(process.argv[1]) });
Promise.all([1, 2, 3].map(() => new Promise((done) => start().on("message", done)))).then(console.log);
"""


def text(chance: random.Random, lines: int) -> bytes:
    words = [f"{'lorem'[: n % 5]}{n * n:x}" for n in range(500)] + [PATTERN]
    return "".join(" ".join(chance.choices(words, k=8)) + "\n" for _ in range(lines)).encode()


@cache
def tree(shop: Workshop) -> Path:
    count = shop.scaled(100_000)
    root = shop.directory / f"tree-{count}"
    if not root.exists():
        chance, unfinished = random.Random(1), root.with_suffix(".new")
        contents = [text(chance, chance.randint(5, 80)) for _ in range(997)]
        for number in range(count):
            folder = unfinished / f"{number // 2500}" / f"{number // 50 % 50}"
            folder.mkdir(parents=True, exist_ok=True)
            (folder / f"{number}.txt").write_bytes(contents[number % len(contents)])
        unfinished.rename(root)
    return root


@cache
def matches(shop: Workshop) -> list[bytes]:
    return sorted(execute(["grep", "-rn", PATTERN, tree(shop)], {}).result.splitlines())


def tgrep(shop: Workshop, extra: Environment) -> Sample:
    sample = execute([shop.program("bench/tgrep.c"), "4", PATTERN, tree(shop)], extra)
    *lines, totals = sample.result.splitlines()
    if sorted(lines) != matches(shop):
        raise BenchError("tgrep and grep disagree")
    return Sample(sample.value, totals)


def flame(shop: Workshop, extra: Environment) -> Sample:
    return execute([shop.program("bench/flame.c"), "4", str(shop.scaled(20_000))], extra)


def worklist(shop: Workshop, extra: Environment) -> Sample:
    return execute([shop.program("bench/worklist.c"), "4", str(shop.scaled(10_000))], extra)


def client(port: int, batches: int, number: int) -> bytes:
    keys = [b"key-%d-%d" % (number, n) for n in range(200)]
    request = b"".join(b"set %s 0 0 %d noreply\r\n%s\r\n" % (key, len(key) * 8, key * 8) for key in keys)
    request += b"get " + b" ".join(keys) + b"\r\n"
    digest = hashlib.sha256()
    with socket.create_connection(("127.0.0.1", port), timeout=TIME_LIMIT) as connection:
        for _ in range(batches):
            connection.sendall(request)
            reply = b""
            while not reply.endswith(b"END\r\n"):
                if not (more := connection.recv(1 << 16)):
                    raise BenchError("memcached closed a connection")
                reply += more
            digest.update(reply)
    return digest.digest()


def memcached(shop: Workshop, extra: Environment) -> Sample:
    # With port -1 it picks a free one, and writes that to a file.
    port_file = shop.directory / "memcached-port"
    port_file.unlink(missing_ok=True)
    environment = os.environ | extra | {"MEMCACHED_PORT_FILENAME": str(port_file)}
    command = ["memcached", "-l", "127.0.0.1", "-p", "-1", "-U", "0", "-t", "4", "-u", getpass.getuser()]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE) as server:
        try:
            end = time.monotonic() + TIME_LIMIT
            while not port_file.exists() and server.poll() is None and time.monotonic() < end:
                time.sleep(0.01)
            port, start = int(port_file.read_text().split()[-1]), time.perf_counter()
            with ThreadPoolExecutor(4) as pool:
                digests = list(pool.map(partial(client, port, shop.scaled(1000)), range(4)))
            sample = Sample(time.perf_counter() - start, b"".join(digests))
            server.terminate()
            complaints = server.communicate(timeout=TIME_LIMIT)[1]
        finally:
            server.kill()
    if server.returncode != 0 or b"dimmunix" in complaints:
        raise BenchError(f"memcached exited with {server.returncode}: {complaints.decode(errors='replace')}")
    return sample


def sqlite3(shop: Workshop, extra: Environment) -> Sample:
    return execute(["sqlite3", ":memory:"], extra, SQL.format(rows=shop.scaled(600_000)).encode())


def python3(shop: Workshop, extra: Environment) -> Sample:
    return execute(["/usr/bin/python3", "-c", PYTHON, str(shop.scaled(20_000))], extra)


def node(shop: Workshop, extra: Environment) -> Sample:
    return execute(["node", "-e", NODE, str(shop.scaled(400))], extra)


@cache
def prose(shop: Workshop) -> Path:
    path = shop.directory / "prose"
    path.write_bytes(text(random.Random(2), 20_000) * shop.scaled(30))
    return path


def pigz(shop: Workshop, extra: Environment) -> Sample:
    return execute(["pigz", "-n", "-c", "-p", "4", prose(shop)], extra)


def git_grep(shop: Workshop, extra: Environment) -> Sample:
    return execute(["git", "-C", tree(shop), "grep", "--no-index", "--threads", "4", "-c", PATTERN], extra)


def sysbench(shop: Workshop, extra: Environment) -> Sample:
    options = ["--threads=8", "--time=0", f"--events={shop.scaled(300)}", "--thread-locks=4"]
    sample = execute(["sysbench", "threads", *options, "run"], extra)
    return Sample(sample.value, re.findall(rb"total number of events: *\d+", sample.result)[0])


WORKLOADS: list[Callable[[Workshop, Environment], Sample]]
WORKLOADS = [tgrep, flame, worklist, memcached, sqlite3, python3, node, pigz, git_grep, sysbench]


def inferred(shop: Workshop, name: str) -> Environment:
    sources, effects = ROOT / "c-tests", shop.directory / f"{name}.effects"
    options: list[str | Path] = ["--binary", shop.program(f"bench/{name}.c"), "-o", effects]
    execute([shop.command, "effects", "infer", *options, sources / f"bench/{name}.c", "--", f"-I{sources}"], {})
    return {"DIMMUNIX_EFFECTS": str(effects)}
