"""An adversary for a group: it takes the opposite of the majority of its m samples."""

SYMBOLS = 2


class Agent:
    def __init__(self, random_bits):
        self._random_bits = random_bits
        self.opinion = random_bits(1)

    def display(self):
        return self.opinion

    def update(self, counts):
        lead = counts[1] - counts[0]
        self.opinion = self._random_bits(1) if lead == 0 else int(lead < 0)
