"""Times that have no native counterpart. Each run starts with an empty history.

The "bystanders" are eight threads that use the same lock wrapper as a known deadlock, but have no part in it. They take
200 ms if they run in parallel.
"""

from model import Case, Launch, Relation, Sample
from processes import deadlock, execute, printed_number
from workshop import Workshop

MS_BEFORE_THE_DEADLOCK = 50


def cases(shop: Workshop) -> list[Case]:
    def report(launch: Launch) -> Sample:
        pause = MS_BEFORE_THE_DEADLOCK
        return Sample(deadlock([shop.program("hangs/abba.c"), str(pause)], launch) - pause)

    def bystanders(launch: Launch) -> Sample:
        program = [shop.program("hangs/wrapper.c")]
        deadlock(program, launch)
        execute(program, launch)
        return Sample(printed_number(program, launch).value)

    return [
        Case("reactions", "from deadlock to saved, reported and exited", "ms", report, 200, Relation.ABSOLUTE),
        Case("reactions", "the bystanders of wrapper.c in its third run", "ms", bystanders, 300, Relation.ABSOLUTE),
    ]
