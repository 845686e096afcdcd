"""What a signature costs a program whose threads never come near its deadlock."""

import re
import subprocess
from collections.abc import Iterator
from functools import cache, partial

import histories
from model import TIME_LIMIT, BenchError, Case, Environment, Sample, Workshop, execute, printed_number

SHAPES = {
    "member": "a member",
    "pointer": "behind a pointer",
    "argument": "in another argument",
    "index": "at an index in an array",
}


def cases(shop: Workshop) -> Iterator[Case]:
    @cache
    def learned(shape: str) -> str:
        """The history after the hang and one more run."""
        path = shop.directory / "learned.history"
        path.unlink(missing_ok=True)
        command = [str(shop.command), "run", "--history", str(path), "--", str(shop.program("hangs/objects.c")), shape]
        if subprocess.run([*command, "bug"], capture_output=True, timeout=TIME_LIMIT, check=False).returncode != 86:
            raise BenchError("objects did not deadlock; is the machine busy?")
        execute([*command, "work"], {})
        return path.read_text()

    def work(shape: str, extra: Environment) -> Sample:
        return execute([shop.program("hangs/objects.c"), shape, "crawl"], extra)

    for shape, words in SHAPES.items():
        name = f"4 threads on their own objects, second lock {words}"
        yield Case("yields", name, "s", partial(work, shape), 1.25, history=partial(learned, shape))

    def covering_all_sites() -> str:
        text = histories.elsewhere(shop.program("bench/pair_cost.c"), 1).replace("history 1", "history 2")
        return re.sub(r"^site (.*)", r"site \1\nglobal \1", text, flags=re.MULTILINE).replace(
            "end\n", "all-sites yes\nend\n"
        )

    def pair(extra: Environment) -> Sample:
        return printed_number([shop.program("bench/pair_cost.c"), "mutex", "1"], extra)

    name = "a pair of any other lock, while a signature covers all sites"
    yield Case("added", name, "ns", pair, added=True, history=covering_all_sites)
