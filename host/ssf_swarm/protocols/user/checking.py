"""The mistakes in a protocol file that can be found before it reaches a board."""

from .program import Program
from .source import Source


def check(source: Source) -> None:
    program = Program(source, seed=0)
    agents = program.agents([0], [0])
    program.display(agents)
    program.update(agents, [[1] * source.symbols])
