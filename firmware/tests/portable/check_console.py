"""The console, when it is handed a few bytes at a time, as on a board."""

from bench import Bench

from ssf_node import framing
from ssf_node.compat import BLOCK


class Trickle(Bench):
    room = 1000

    def read(self):
        data, self.typed = self.typed[:BLOCK], self.typed[BLOCK:]
        return data

    def write(self, data):
        taken = min(len(data), BLOCK, self.room)
        self.room -= taken
        self.printed += data[:taken]
        return taken


def command(sequence, text):
    return framing.encode(framing.COMMAND, sequence, text)


def reply(rig):
    return framing.decode(framing.REPLY, rig.printed.rstrip())


def test_blocks_of_any_size_make_the_same_lines():
    data = b"a\r\n\nbc\r" + command(1, "put 0 " + "ab" * 64) + b"x" * 900 + command(2, "stop")
    for size in range(1, 40):
        lines, cut = framing.Lines(), []
        for at in range(0, len(data), size):
            cut.extend(lines.feed(data[at : at + size]))
        assert cut[:2] == [b"a", b"bc"] and max(map(len, cut)) <= 2 * framing.MAX_LINE + size
        assert [framing.decode(framing.COMMAND, line)[0] for line in cut[2:]] == [1, 2]


def test_a_reply_is_spread_over_polls_and_is_the_same_as_by_air():
    rig, polls = Trickle().run(), 0
    expected = Bench().run().ask("status")
    rig.typed, rig.printed = command(7, "status"), b""
    while not rig.node.poll():
        polls += 1
    assert reply(rig) == (7, expected) and polls > 12


def test_half_a_line_holds_nothing_up():
    rig = Trickle().run()
    rig.typed, frame = command(1, "status")[:11], rig.node._frame
    rig.wait(2000)
    assert rig.node._frame - frame >= 7 and rig.ask("stop") == ["ok"]


def test_a_command_is_obeyed_while_a_reply_is_stuck_and_the_loop_does_not_spin():
    rig = Trickle().run()
    rig.room = 10
    for sequence, text in ((1, "status"), (2, "stop")):
        rig.typed = command(sequence, text)
        rig.serve()
    assert rig.node.mode == 0 and rig.node.poll() == 5
    rig.room = 1000
    rig.serve()
    assert reply(rig) == (2, ["ok"])


def test_a_board_whose_polls_are_rare_still_answers_in_time():
    for poll_ms in (20, 100, 400):
        rig = Trickle().run()
        rig.typed, rig.printed, began = command(3, "put 0 " + "ab" * 64), b"", rig.now
        while not reply(rig):
            rig.node.poll()
            rig.now += poll_ms
        assert rig.now - began <= 150 + 2 * poll_ms
