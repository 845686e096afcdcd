"""Future locksets: what they cost whole programs, and threads that run the same sites on unrelated objects.

Our three programs resemble tgrep, flam3 and migrate-n, for which the paper on future locksets reports 1.19, 1.003 and
1.12.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from model import NATIVE, BenchError, Case, Environment, Launch, Sample
from processes import Command, execute, run_to_exit
from workshop import SOURCES, Workshop

from cases.workloads import WORKLOADS
from cases.yields import SHAPES

TARGETS = {"tgrep": 1.03, "flame": 1.01, "worklist": 1.03}
OBJECTS, OBJECTS_TARGET = "hangs/objects.c", 1.25


def make(command: Command) -> None:
    """Runs a command that writes an effects file, and comments on it."""
    done = run_to_exit(command, NATIVE)
    if done.status != 0:
        raise BenchError(f"{command[0]} exited with {done.status}: {done.stderr}")


def cases(shop: Workshop) -> Iterator[Case]:
    def inferred(source: str) -> Environment:
        program = shop.program(source)
        effects = shop.directory / f"{program.name}.effects"
        options = ["--binary", str(program), "-o", str(effects), str(SOURCES / source)]
        make([shop.command, "effects", "infer", *options, "--", f"-I{SOURCES}"])
        return {"DIMMUNIX_EFFECTS": str(effects)}

    def learned(shape: str) -> Environment:
        effects = shop.directory / f"{shape}.effects"
        effects.unlink(missing_ok=True)
        make([shop.command, "effects", "learn", "-o", effects, "--", shop.program(OBJECTS), shape, "work"])
        return {"DIMMUNIX_EFFECTS": str(effects)}

    def work(shape: str, launch: Launch) -> Sample:
        # A site that waits for a whole class falls back and says so, and the figure then shows what that has cost.
        return execute([shop.program(OBJECTS), shape, "crawl"], replace(launch, expected_warning="future lockset"))

    for name, target in TARGETS.items():
        settings = partial(inferred, f"bench/{name}.c")
        yield Case("effects", f"{name}, with effects", "ms", partial(WORKLOADS[name], shop), target, settings=settings)
    for shape, words in SHAPES.items():
        for origin, settings in [("inferred", partial(inferred, OBJECTS)), ("learned", partial(learned, shape))]:
            name = f"own objects, second lock {words}, {origin}"
            yield Case("effects", name, "ms", partial(work, shape), OBJECTS_TARGET, settings=settings)
