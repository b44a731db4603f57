"""The awkward problems of Tucker, block terms and fusion."""

from benchmarks.verdicts import Contest


def term_contests() -> list[Contest]:
    return []
