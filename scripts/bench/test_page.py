"""What --write makes of new and saved results."""

import tempfile
import unittest
from pathlib import Path
from xml.etree import ElementTree

import page
from figures import DIMMUNIX, VALUE, Figure, Result
from intervals import Estimate
from model import BenchError, Case, Relation, Sample

CASES = [
    Case("group", name, "ns", lambda _: Sample(1), 1.02, headline=headline)
    for name, headline in [("a", "Two cases"), ("b", "Two cases"), ("c & d", "One case"), ("e", "")]
]


def result(name: str, median: float, machine: str = "here") -> Result:
    found = Estimate(median, (median - 0.01, median + 0.01), 60)
    return Result("group", name, machine, [Figure(VALUE, DIMMUNIX, Relation.RATIO, "ns", 10, found, 1.02)], [])


class Writing(unittest.TestCase):
    def setUp(self) -> None:
        self.page = Path(self.enterContext(tempfile.TemporaryDirectory()), "page.md")
        self.page.write_text(f"before\n{page.START}\nold\n{page.END}\nafter\n")

    def test_the_page_shows_the_headline_cases(self) -> None:
        page.write(CASES, [result("a", 0.9), result("b", 1.02), result("c & d", 1.5), result("e", 7)], self.page)
        table = [
            "| Work | Dimmunix | Target | Verdict |",
            "|---|---|---|---|",
            "| Two cases | 0.900 to 1.020 | 1.02 | 1 met, 1 undecided |",
            "| One case | 1.500 (1.490 to 1.510) | 1.02 | **missed** |",
        ]
        expected = ["before", page.START, "", *table, "", "Measured here.", "", page.END, "after"]
        self.assertEqual(self.page.read_text().splitlines(), expected)
        self.assertEqual(len(ElementTree.parse(self.page.with_suffix(".svg")).findall("{*}circle")), 3)

    def test_cases_that_did_not_run_keep_their_results(self) -> None:
        page.write(CASES, [result("a", 0.9), result("b", 1.1)], self.page)
        page.write(CASES, [result("a", 0.8, "there")], self.page)
        self.assertEqual(page.saved(self.page), [result("a", 0.8, "there"), result("b", 1.1)])
        self.assertIn("Measured there; and here.", self.page.read_text())

    def test_a_case_that_no_longer_exists_is_dropped(self) -> None:
        page.write(CASES, [result("a", 0.9), result("b", 1.1)], self.page)
        page.write(CASES[1:], [], self.page)
        self.assertEqual(page.saved(self.page), [result("b", 1.1)])

    def test_a_page_without_its_marks_is_left_alone(self) -> None:
        self.page.write_text("prose")
        self.assertRaises(BenchError, page.write, CASES, [result("a", 0.9)], self.page)
        self.assertEqual(self.page.read_text(), "prose")
