"""Believe only samples that are tagged as a source's, over the last two windows.

    ssf simulate --protocol examples/protocols/sources_only.py --n 16 --delta 0.08 --m 600

One source is enough, from any start. SSF needs a smaller m, as it also uses what the others show.
"""

SYMBOLS = 4  # A symbol is 2 * tag + value, and only sources set the tag.


class Agent:
    def __init__(self, random_bits):
        self._lead = 0
        self.opinion = random_bits(1)

    def display(self):
        return self.opinion if self.preference is None else 2 + self.preference

    def update(self, counts):
        before, self._lead = self._lead, counts[3] - counts[2]
        if self.preference is not None:  # A board does not hear itself, so a source asks everyone.
            before, self._lead = 0, self._lead + counts[1] - counts[0]
        if before + self._lead != 0:
            self.opinion = int(before + self._lead > 0)
