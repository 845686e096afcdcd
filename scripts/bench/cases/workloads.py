"""Whole programs: seven from Debian, and three of our own.

`tgrep` is a threaded grep with seven locks, over generated files. `flame` renders a fractal flame into one locked
accumulator. `worklist` works through Markov chains with two locks on the heap. A run is short, so that many rounds
fit. The library's start-up therefore weighs more here than in a program that runs for long.
"""

import random
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

from model import BenchError, Launch, Sample
from processes import execute
from workshop import Workshop

from cases.memcached import memcached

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
    count = shop.scaled(8_000)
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
    return sorted(execute(["grep", "-rn", PATTERN, tree(shop)]).result.splitlines())


def tgrep(shop: Workshop, launch: Launch) -> Sample:
    sample = execute([shop.program("bench/tgrep.c"), "4", PATTERN, tree(shop)], launch)
    *lines, totals = sample.result.splitlines()
    if sorted(lines) != matches(shop):
        raise BenchError("tgrep and grep disagree")
    return replace(sample, result=totals)


def flame(shop: Workshop, launch: Launch) -> Sample:
    return execute([shop.program("bench/flame.c"), "4", str(shop.scaled(1_600))], launch)


def worklist(shop: Workshop, launch: Launch) -> Sample:
    return execute([shop.program("bench/worklist.c"), "4", str(shop.scaled(800))], launch)


def sqlite3(shop: Workshop, launch: Launch) -> Sample:
    return execute(["sqlite3", ":memory:"], launch, SQL.format(rows=shop.scaled(40_000)).encode())


def python3(shop: Workshop, launch: Launch) -> Sample:
    return execute(["/usr/bin/python3", "-c", PYTHON, str(shop.scaled(1_600))], launch)


def node(shop: Workshop, launch: Launch) -> Sample:
    return execute(["node", "-e", NODE, str(shop.scaled(30))], launch)


@cache
def prose(shop: Workshop) -> Path:
    path = shop.directory / "prose"
    path.write_bytes(text(random.Random(2), 20_000) * shop.scaled(2))
    return path


def pigz(shop: Workshop, launch: Launch) -> Sample:
    return execute(["pigz", "-n", "-c", "-p", "4", prose(shop)], launch)


def git_grep(shop: Workshop, launch: Launch) -> Sample:
    return execute(["git", "-C", tree(shop), "grep", "--no-index", "--threads", "4", "-c", PATTERN], launch)


def sysbench(shop: Workshop, launch: Launch) -> Sample:
    options = ["--threads=8", "--time=0", f"--events={shop.scaled(24)}", "--thread-locks=4"]
    sample = execute(["sysbench", "threads", *options, "run"], launch)
    return replace(sample, result=re.findall(rb"total number of events: *\d+", sample.result)[0])


WORKLOADS: dict[str, Callable[[Workshop, Launch], Sample]] = {
    workload.__name__.replace("_", "-"): workload
    for workload in (tgrep, flame, worklist, memcached, sqlite3, python3, node, pigz, git_grep, sysbench)
}
