"""Only a token of the key and of this very start stops a board, and only once."""

from bench import BOARD, Bench, allocated, scan_result

from ssf_node import advert, encoding, stop_relay
from ssf_node.modes import IDLE, RUNNING

KEY = bytes(range(32))
GROUP = "0badcafe"
COHORT = GROUP + "01" * 12
STOP = stop_relay.stop_token(KEY, COHORT.encode())


def driving(rig=None, cohort=COHORT):
    rig = (rig or Bench({"ssf_key": KEY})).run(60_000, pins=(255, 4, 5))
    assert not cohort or rig.ask("cohort " + cohort) == ["ok"]
    rig.wait(500)
    assert drives(rig)
    return rig


def drives(rig):
    return rig.node.mode == RUNNING and rig.pins[4] + rig.pins[5] > 0


def call(token):
    plain = encoding.advertisement(1, 77, 0, advert.BEACON, 0)
    return plain[:3] + b"\x18" + plain[4:] + token


def hear(rig, packet):
    rig.ble.handler(5, scan_result(packet))
    rig.wait(10)


def called(rig):
    return bytes(rig.ble.advertised[advert.SIZE :])


def test_a_stop_halts_the_motors_and_is_passed_on_for_four_seconds():
    rig = driving()
    hear(rig, call(STOP))
    assert (rig.node.mode, rig.pins[4], rig.pins[5]) == (IDLE, 0, 0)
    assert rig.ble.advertised[:8] == call(STOP)[:8]
    for _ in range(7):
        hear(rig, call(STOP))  # An echo does not prolong it.
        rig.wait(490)
        assert called(rig) == STOP
    rig.wait(600)
    assert called(rig) == b""


def test_another_key_another_cohort_or_a_changed_byte_stops_nothing():
    rig = driving()
    tokens = [
        stop_relay.stop_token(bytes(32), COHORT.encode()),
        stop_relay.stop_token(KEY, b"0" * 32),
    ]
    tokens += [STOP[:at] + bytes((STOP[at] ^ 1,)) + STOP[at + 1 :] for at in range(len(STOP))]
    for token in tokens + [STOP[:-1], STOP + b"\0", bytes(12), b""]:
        hear(rig, call(token))
        assert drives(rig) and called(rig) == b""


def test_a_recorded_stop_ends_no_later_run():
    for heard_then in (True, False):
        for cohort in (GROUP + "02" * 12, None):  # A host with early 0.1.0 firmware gives none.
            rig = driving()
            if heard_then:
                hear(rig, call(STOP))
            hear(driving(rig, cohort), call(STOP))
            assert drives(rig)


def test_halt_is_passed_on_only_within_the_group_that_the_host_means():
    for group, token in ((GROUP, STOP), ("-", STOP), ("00000000", b"")):
        rig = driving()
        assert rig.ask("halt " + group) == rig.ask("halt " + group) == ["ok"]
        rig.wait(10)
        assert (rig.node.mode, called(rig)) == (IDLE, token)


def test_a_board_is_restarted_once_and_only_by_its_own_token():
    rig = driving()
    own, others = [
        stop_relay.restart_token(KEY, board, COHORT.encode()) for board in (BOARD, BOARD + 1)
    ]
    for token, restarts in ((others, 0), (own, 1), (own, 1)):
        hear(rig, call(token))
        assert rig.node.radio.restarts == restarts and drives(rig)


def test_a_board_with_no_key_has_no_alarm():
    rig = driving(Bench(), None)
    hear(rig, call(stop_relay.stop_token(b"", b"")))
    assert drives(rig) and "alarm" not in rig.ask("hello")[-1]
    assert rig.ask("cohort " + COHORT)[0] == "no"


def test_hearing_a_call_allocates_nothing():
    rig = driving()
    handler, forged, true = rig.ble.handler, scan_result(call(bytes(12))), scan_result(call(STOP))
    before = allocated()
    handler(5, forged)
    handler(5, true)
    assert allocated() == before
    rig.wait(10)
    assert rig.node.mode == IDLE
