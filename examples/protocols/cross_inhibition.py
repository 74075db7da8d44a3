"""Cross-inhibition among three options. Run it with --m 1 and a --sensor of three chances.

A robot that meets another option becomes undecided, and an undecided one takes what it meets. Now
and then it explores instead, and takes the option that its own sensor favours.
"""

SYMBOLS = 4  # the three options, and "undecided"
OPINIONS = 3
PARAMETERS = {"explore": 0.05}
LOGGED = ("switches",)


class Agent:
    def __init__(self, random_bits):
        self._random_bits = random_bits
        self._explore = int(PARAMETERS["explore"] * 1024)
        self.opinion = None
        self.switches = 0

    def display(self):
        return 3 if self.opinion is None else self.opinion

    def update(self, counts):
        heard, before = counts.index(1), self.opinion
        if self._random_bits(10) < self._explore:
            self.opinion = self.reading
        elif heard != 3 and heard != before:
            self.opinion = heard if before is None else None
        self.switches += self.opinion != before
