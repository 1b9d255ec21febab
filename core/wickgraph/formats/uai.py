"""UAI models with binary variables and factors over at most two of them. State 0 is spin +1."""

import math
from typing import Any

from wickgraph.formats.instance import Instance, Options, bad_file
from wickgraph.formats.quadratic import Exponent
from wickgraph.formats.text import Table, content_lines
from wickgraph.runtime.errors import brief

_CONVENTION = "UAI: the weight is the product of the factors, to the power beta; state 0 is spin +1"


class _Words:
    """The format is a stream of words, and line ends mean nothing."""

    def __init__(self, text: str) -> None:
        self.words = [(line, word) for line, content in content_lines(text) for word in content.split()][:0:-1]
        self.table = Table([], any("," in word for _, word in self.words))
        self.line = 1

    def number(self, what: str) -> Any:
        if not self.words:
            raise bad_file(self.line, f"the file ends where {what} should follow. Check its counts.")
        self.line, word = self.words.pop()
        return self.table.number(self.line, word)

    def whole(self, what: str, allowed: range, remedy: str = "Check the counts before it.") -> int:
        value = self.number(what)
        if value != int(value) or int(value) not in allowed:
            span = f"{allowed.start}" if len(allowed) == 1 else f"{allowed.start} to {allowed.stop - 1}"
            raise bad_file(self.line, f"{what} is {brief(value)}, and must be {span}. {remedy}")
        return int(value)

    def logarithm(self) -> float:
        value = self.number("a table entry")
        if value <= 0:
            raise bad_file(
                self.line, f"the table entry {value} has no logarithm. An Ising model needs entries above 0."
            )
        return math.log(value)


def read_uai(text: str, options: Options, notes: list[str]) -> list[Instance]:
    words = _Words(text)
    count = words.whole("the number of variables", range(len(words.words)))
    for _ in range(count):
        words.whole("a variable's number of states", range(2, 3), "Only binary variables are spins.")
    scopes = []
    for _ in range(words.whole("the number of factors", range(len(words.words) + 1))):
        size = words.whole("a factor's number of variables", range(3), "Larger factors are not Ising terms.")
        scopes.append([words.whole("a variable", range(count)) for _ in range(size)])
    exponent = Exponent(list(range(count)))
    for scope in scopes:
        size = words.whole("a table's length", range(2 ** len(scope), 2 ** len(scope) + 1))
        terms = [words.logarithm() / size for _ in range(size)]
        exponent.constants += terms
        for place, variable in enumerate(reversed(scope)):
            exponent.field_terms[variable] += [
                -term if state >> place & 1 else term for state, term in enumerate(terms)
            ]
        if len(scope) == 2:
            exponent.add_coupling(scope[0], scope[1], terms[0] - terms[1] - terms[2] + terms[3])
    if words.words:
        raise bad_file(
            words.words[-1][0],
            f"{len(words.words)} words follow the last table. Check the number of factors.",
        )
    return [exponent.instance("UAI", _CONVENTION, notes)]
