"""Puts Dimmunix into the same state before each run of a case."""

from functools import cached_property

from model import Case, Launch
from workshop import Workshop


class Protection:
    def __init__(self, shop: Workshop, case: Case, number: int) -> None:
        self.shop = shop
        self.case = case
        self.path = shop.directory / f"case-{number}.history"

    @cached_property
    def history(self) -> bytes:
        return self.case.history().encode()

    @cached_property
    def launch(self) -> Launch:
        common = {"LD_PRELOAD": self.shop.library, "DIMMUNIX_HISTORY": str(self.path), "DIMMUNIX_ON_DEADLOCK": "exit"}
        return Launch({**common, **(self.case.settings() if self.case.settings else {})})

    def fresh(self) -> Launch:
        # A needless write would have the disk busy during Dimmunix's runs alone.
        if not self.path.exists() or self.path.read_bytes() != self.history:
            self.path.write_bytes(self.history)
        self.shop.trace.unlink(missing_ok=True)
        return self.launch
