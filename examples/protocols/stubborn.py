"""Keep an opinion until it is outvoted by 11 to 10.

    ssf simulate --protocol examples/protocols/stubborn.py --n 16 --s1 4 --delta 0.08 --m 200

Like `majority` it follows the crowd, so it needs several sources and a start that is not all wrong.
"""

SYMBOLS = 2


class Agent:
    def __init__(self, random_bits):
        self.opinion = random_bits(1)

    def display(self):
        return self.opinion if self.preference is None else self.preference

    def update(self, counts):
        if 10 * counts[1 - self.opinion] > 11 * counts[self.opinion]:
            self.opinion = 1 - self.opinion
