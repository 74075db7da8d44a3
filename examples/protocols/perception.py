"""Collective perception: is the floor mostly white (1) or black (0)? Run it with a --sensor.

A robot weighs its recent readings of the floor against what its neighbours display.
"""

SYMBOLS = 2
PARAMETERS = {"memory": 8, "social": 0.5}
LOGGED = ("evidence",)


class Agent:
    def __init__(self, random_bits):
        self._memory, self._social = PARAMETERS["memory"], int(16 * PARAMETERS["social"])
        self.opinion = random_bits(1)
        self.evidence = 0  # white readings less black ones, within ±memory

    def display(self):
        return self.opinion

    def update(self, counts):
        evidence = self.evidence + 2 * self.reading - 1
        self.evidence = max(-self._memory, min(self._memory, evidence))
        own = (16 - self._social) * self.evidence * sum(counts)
        lead = own + self._social * (counts[1] - counts[0]) * self._memory
        if lead:
            self.opinion = int(lead > 0)
