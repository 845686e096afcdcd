"""What a signature costs a program whose threads never come near its deadlock.

They run through its sites on unrelated objects, from the second run after the hang. So they yield by lock, as
docs/yields.md describes.
"""

from collections.abc import Iterator
from functools import partial

from model import Case, Launch, Sample
from processes import deadlock, execute
from workshop import Workshop

SHAPES = {
    "member": "a member",
    "pointer": "behind a pointer",
    "argument": "in another argument",
    "index": "at an index in an array",
}


def cases(shop: Workshop) -> Iterator[Case]:
    def learned(shape: str) -> str:
        """The history after the hang and one more run."""
        path = shop.directory / "learned.history"
        path.unlink(missing_ok=True)
        command = [str(shop.command), "run", "--history", str(path), "--", str(shop.program("hangs/objects.c")), shape]
        deadlock([*command, "bug"])
        execute([*command, "work"])
        return path.read_text()

    def work(shape: str, launch: Launch) -> Sample:
        return execute([shop.program("hangs/objects.c"), shape, "crawl"], launch)

    for shape, words in SHAPES.items():
        name = f"4 threads on their own objects, second lock {words}"
        yield Case("yields", name, "ms", partial(work, shape), 1.25, history=partial(learned, shape))
