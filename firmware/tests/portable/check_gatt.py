"""Only the holder of the key commands a board over the air."""

from bench import BOARD, Bench, allocated

from ssf_node import framing, gatt
from ssf_node.auth import AuthSession

KEY = bytes(range(32))
NONCE = b"n" * 16
SET = framing.encode(framing.COMMAND, 0, "state 1 1 7 7 7 7").rstrip()
UNTOUCHED = [0, 0, 0, 0]


def keyed():
    return Bench({"ssf_key": KEY})


def write(rig, data, connection=1):
    for at in range(0, len(data), 20):
        rig.ble.values[2] = data[at : at + 20]
        rig.ble.handler(3, (connection, 2))
        rig.node.poll()


def connect(rig, key=KEY, board=BOARD):
    rig.ble.handler(1, (1, 0, b""))
    rig.node.poll()
    session = AuthSession(key, board, rig.ble.values[1], NONCE, True)
    write(rig, NONCE)
    return session


def test_the_owner_is_obeyed_and_gets_an_authentic_reply():
    rig = keyed()
    session = connect(rig)
    write(rig, session.sign(SET))
    rig.wait(50)
    assert framing.decode(framing.REPLY, session.verify(rig.ble.notified)) == (0, ["ok"])
    assert rig.node.protocol.window.counts == [7, 7, 7, 7]


def test_a_wrong_key_or_another_boards_seal_changes_nothing():
    for key, board in ((bytes(32), BOARD), (b"", BOARD), (KEY, BOARD + 1)):
        rig = keyed()
        write(rig, connect(rig, key, board).sign(SET))
        assert (rig.node.protocol.window.counts, rig.ble.notified) == (UNTOUCHED, b"")
        assert rig.ble.disconnected


def test_an_unsealed_command_changes_nothing():
    rig = keyed()
    rig.ble.handler(1, (1, 0, b""))
    write(rig, SET + b"\r\n")
    assert rig.node.protocol.window.counts == UNTOUCHED and rig.ble.disconnected


def test_a_change_to_any_byte_changes_nothing():
    for at in range(len(SET) + 17):
        rig = keyed()
        sealed = bytearray(connect(rig).sign(SET))
        sealed[at] ^= 1
        write(rig, bytes(sealed) + bytes(20))
        assert rig.node.protocol.window.counts == UNTOUCHED and rig.ble.disconnected, at


def test_a_replay_changes_nothing_in_this_connection_or_the_next():
    for reconnect in (False, True):
        rig = keyed()
        sealed = connect(rig).sign(SET)
        write(rig, sealed)
        rig.ask("state 0 0 0 0 0 0")
        if reconnect:
            rig.ble.handler(2, (1, 0, b""))
            connect(rig)
        write(rig, sealed)
        assert rig.node.protocol.window.counts == UNTOUCHED and rig.ble.disconnected


def test_a_dribbling_or_idle_connection_is_dropped():
    for dribble in (b"", b"\xff"):
        rig = keyed()
        connect(rig)
        for _ in range(4):
            rig.wait(1200)
            write(rig, dribble)
        assert rig.ble.disconnected == []
        rig.wait(400)
        assert rig.ble.disconnected == [1]


def test_after_a_host_that_was_too_slow_the_next_has_longer_until_a_quick_one_comes():
    rig = keyed()
    for idle_ms, dropped in ((5100, 1), (11_000, 1), (100, 1), (5100, 2), (12_100, 3)):
        session = connect(rig)
        rig.wait(idle_ms)
        assert len(rig.ble.disconnected) == dropped
        if rig.node.gatt.connection:
            write(rig, session.sign(b""))
        rig.ble.handler(2, (1, 0, b""))
        rig.node.poll()


def test_a_second_central_is_turned_away():
    rig = keyed()
    session = connect(rig)
    rig.ble.handler(1, (2, 0, b""))
    write(rig, session.sign(SET), connection=2)
    assert rig.node.protocol.window.counts == UNTOUCHED and set(rig.ble.disconnected) == {2}


def test_a_board_with_no_key_offers_nothing():
    rig = Bench()
    rig.ble.handler(1, (1, 0, b""))
    write(rig, NONCE + AuthSession(b"", BOARD, b"", NONCE, True).sign(SET))
    rig.wait(1000)
    assert (rig.node.protocol.window.counts, rig.ble.advertised, rig.node.gatt) == (
        UNTOUCHED,
        None,
        None,
    )


def test_the_mtu_may_come_before_the_connection():
    rig = keyed()
    rig.ble.handler(21, (1, 185))
    write(rig, connect(rig).sign(SET))
    assert len(rig.ble.notified) > 20 and not rig.ble.disconnected


def replies(rig, session):
    session.inbox += rig.ble.notified
    lines = []
    while session.inbox:
        lines.append(session.verify())
    return lines


def test_commands_sent_ahead_are_answered_in_order_and_stamped():
    rig = keyed()
    rig.wait(300)
    session = connect(rig)
    frames = [b""] + [framing.encode(framing.COMMAND, n, "stop").rstrip() for n in range(9)]
    write(rig, b"".join([session.sign(frame) for frame in frames]))
    rig.wait(200)
    greeting, *others = replies(rig, session)
    assert greeting[:3] == b"\x01\x2c\x14"
    assert [framing.decode(framing.REPLY, line)[0] for line in others] == list(range(9))


def test_a_host_that_overruns_the_window_is_dropped():
    rig = keyed()
    session = connect(rig)
    for _ in range(gatt.WINDOW // 17 + 1):
        rig.ble.values[2] = session.sign(b"")
        rig.ble.handler(3, (1, 2))
    rig.node.poll()
    assert rig.ble.disconnected == [1]


def test_the_node_hangs_up_when_the_host_is_done():
    rig = keyed()
    connect(rig)
    write(rig, bytes(17))
    assert rig.ble.disconnected == [1]


def test_a_slot_costs_the_radio_no_heap():
    node = keyed().node
    radio, data = node.radio, bytearray(16)
    radio.listen(1)
    radio.poll(0)
    before = allocated()
    for now in range(0, 1000, 100):
        radio.advertise(100, data, True)
        node.gatt.poll(now)
        assert radio.poll(now)
    assert allocated() == before and node.hardware.ble.advertised is data
