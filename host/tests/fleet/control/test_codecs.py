"""Properties of the wire codec, which the host and the firmware share."""

import gc
import random
import tracemalloc
from array import array

import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssf_swarm as ssf
from ssf_node import encoding, framing, settings
from ssf_swarm.fleet.control import batches, commands, configuration, files
from ssf_swarm.fleet.conversation import Conversation, Reply
from ssf_swarm.fleet.deploy import ota_board

HELLO = "1 4f2a07 0.2.0 0 source bench none bench timetable"
words = st.lists(st.text("abcdef0123456789-*", min_size=1, max_size=12), min_size=1, max_size=8)
rows = st.lists(st.integers(0, 32768), min_size=3, max_size=3).map(sorted)
tables = st.lists(rows, min_size=4, max_size=4).map(lambda r: [x for row in r for x in row])


@given(st.integers(0, 65535), words, st.binary(max_size=300), st.integers(1, 50))
def test_a_frame_survives_noise_before_it_and_any_cutting(sequence, words, before, step):
    stream = before + framing.encode(framing.REPLY, sequence, " ".join(words))
    cutter = framing.Lines()
    lines = [
        line for at in range(0, len(stream), step) for line in cutter.feed(stream[at : at + step])
    ]
    assert framing.decode(framing.REPLY, lines[-1]) == (sequence, words)
    assert framing.decode(framing.COMMAND, lines[-1]) is None


@given(words, st.integers(0), st.integers(0, 7))
def test_a_flipped_bit_is_noticed(words, at, bit):
    line = bytearray(framing.encode(framing.COMMAND, 1, " ".join(words)).rstrip())
    line[at % len(line)] ^= 1 << bit
    assert framing.decode(framing.COMMAND, bytes(line)) is None


@given(
    st.integers(1, settings.MAX_M),
    tables,
    st.dictionaries(st.integers(0, 2**24 - 1), tables),
    st.integers(0),
)
def test_settings_come_back_whole_or_not_at_all(m, table, links, at):
    original = settings.Settings()
    original.m, original.artificial = m, array("H", table)
    original.links = {sender: array("H", [*link, 77]) for sender, link in links.items()}
    data = original.encode()
    assert vars(settings.decode(data)) == vars(original)
    at %= len(data)
    for damaged in (data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
        with pytest.raises(ValueError, match="settings"):
            settings.decode(damaged)


@pytest.mark.slow
def test_100000_random_lines_and_advertisements_do_not_upset_the_host():
    rng, swarm = random.Random(4), ssf.VirtualSwarm(1)
    port, sizes = swarm.boards[0].port, []
    read = port.read

    def junk():
        stale = framing.encode(framing.REPLY, 70_000 + rng.randrange(999), "ok 1 2")
        return (
            rng.choice((stale, stale[: rng.randrange(20)], rng.randbytes(rng.randrange(60))))
            + b"\n"
        )

    def among_junk():
        reply = read()
        return reply and b"".join(junk() for _ in range(500)) + reply + rng.randbytes(300)

    with ssf.connect(swarm) as fleet:
        port.read = among_junk
        tracemalloc.start()
        for batch in range(1, 201):
            assert len(fleet.each(lambda _: commands.status())) == 1
            parsed = [
                encoding.parse_advertisement(rng.randbytes(rng.randrange(12))) for _ in range(500)
            ]
            assert parsed.count(None) > 490
            fleet.wait(0.5)
            if batch in (50, 200):
                gc.collect()  # Or CPython's lists of spare tuples would count as growth.
                sizes.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert sizes[1] < sizes[0] + 5000


@given(
    st.lists(
        st.sampled_from(["ok", "no", "0", "1", "-5", "9" * 20, "zz", "ff"]), min_size=1, max_size=24
    )
)
def test_a_senseless_reply_ends_the_conversation_without_raising(reply):
    able = ssf.Board("port", identity=commands.parse_identity(Reply(HELLO.split(), 0)))
    for script in (
        commands.identify(),
        commands.status(),
        configuration.read_settings(),
        commands.fetch_tally(),
        commands.fetch_counts(),
        commands.opinion(),
        batches.find(able),
        files.put_file("a.py", b"a"),
        ota_board.ota_state(able),
    ):
        board, results = ssf.Board("port"), {}
        talk = Conversation(board, script, results)
        for _ in range(5000):
            if talk.command:
                talk.hear(reply, 0.0)
        assert talk.command is None and (board in results) != bool(board.error)
