"""Algorithms 1 and 2, the line codes and the event ring, through a whole node."""

from array import array

from bench import Bench, encoded

from ssf_node import advert, linecode, settings
from ssf_node.queries import held_events

WHOLE = advert.HAS_TAG | advert.HAS_VALUE
ALWAYS_11 = array("H", [0] * 12)


def feed(rig, symbols, kind=advert.SSF, sender=9):
    for symbol in symbols:
        rig.frame = getattr(rig, "frame", 0) + 1
        rig.hear(sender, rig.frame, kind | WHOLE | symbol)


def test_an_update_comes_at_m_samples_and_empties_the_memory():
    rig = Bench().run(m=7)
    feed(rig, [0, 0, 0, 2, 3, 3])
    assert rig.node.events.count == 0
    feed(rig, [0])
    agent = rig.node.protocol
    assert (agent.weak, agent.opinion, agent.window.counts) == (1, 0, [0, 0, 0, 0])
    assert rig.ask("events 0")[3:] == ["1", "0", "0", "0", "4", "0", "1", "2", "2"]


def test_a_source_displays_its_preference_and_any_other_its_weak_opinion():
    for role, weak, shown in ((0, 1, 2), (1, 0, 3), (2, 0, 0), (2, 1, 1)):
        rig = Bench().run(role=role, code=settings.DIRECT)
        rig.ask("state %d %d 0 0 0 0" % (weak, 1 - weak))
        rig.wait(400)
        assert rig.ble.advertised[14] == advert.SSF | WHOLE | shown


def test_ties_are_broken_fairly():
    rig, weak, opinions = Bench().run(m=2), 0, 0
    for _ in range(1000):
        feed(rig, [0, 1])
        weak += rig.node.protocol.weak
        opinions += rig.node.protocol.opinion
    assert abs(weak - 500) < 64 and abs(opinions - 500) < 64  # four standard deviations


def test_corrupted_state_heals_within_two_windows():
    for counts in ("0 0 134217727 0", "-134217727 0 5 0", "-1 -1 -1 -1", "3 0 6 0", "0 0 0 -9"):
        rig = Bench().run(m=10)
        assert rig.ask("state 0 0 " + counts) == ["ok"]
        feed(rig, [3] * 20)
        assert (rig.node.protocol.weak, rig.node.protocol.opinion) == (1, 1), counts


def test_both_halves_come_from_one_symbol():
    rig = Bench().run()
    rig.ask("state 1 1 0 0 0 0")
    while not (rig.ble.advertised and rig.ble.advertised[14] & advert.HAS_TAG):
        rig.wait(5)
    rig.ask("state 0 0 0 0 0 0")
    rig.wait(140)
    assert rig.ble.advertised[14] == advert.SSF | advert.HAS_VALUE | 1


def test_a_lone_tag_is_sampled_once_its_sender_has_gone():
    rig = Bench().run()
    rig.hear(9, 1, advert.SSF | advert.HAS_TAG | 2)
    rig.wait(33 * 125 + 300)
    assert sum(rig.node.protocol.window.counts[2:]) == rig.node.samples == 1


def test_another_swarm_is_not_sampled():
    rig = Bench().run(swarm=7)
    rig.hear(9, 1, advert.SSF | WHOLE, swarm=8)
    assert rig.node.samples == 0
    rig.hear(9, 1, advert.SSF | WHOLE, swarm=7)
    assert rig.node.samples == 1


def test_a_link_has_its_own_p_and_thinning():
    links = {5: ALWAYS_11 + array("H", [32768]), 6: ALWAYS_11 + array("H", [0])}
    rig = Bench().run(links=links)
    for sender in (5, 6, 7):
        feed(rig, [0] * 4, sender=sender)
    assert rig.node.protocol.window.counts == [4, 0, 0, 4]


def test_the_table_of_senders_is_bounded_and_frees_its_rows():
    rig = Bench().run(m=10000)
    for sender in range(200):
        rig.hear(sender * 128, 1, advert.SSF | WHOLE)
    assert (rig.node.samples, rig.node.decoder.turned_away) == (linecode.ROWS, 200 - linecode.ROWS)
    rig.wait(5000)
    rig.hear(199 * 128, 1, advert.SSF | WHOLE)
    assert rig.node.samples == linecode.ROWS + 1


def test_the_ring_tells_of_a_gap():
    rig = Bench().run(m=1)
    feed(rig, [1] * 100)
    assert rig.ask("events 3")[3:6] == ["100", "1", "36"]
    assert rig.ask("events 100")[5:] == ["100"]


def test_calibration_counts_after_injected_noise_and_before_p():
    rig = Bench()
    rig.stage(encoded(injected=ALWAYS_11, artificial=array("H", [32768] * 12)))
    assert rig.ask("calibrate 1 0 3000") == ["ok"]
    feed(rig, [1 << 2 | 1] * 3, advert.CALIBRATION)
    rig.hear(9, 77, advert.CALIBRATION | advert.HAS_TAG | 2 << 2 | 2)
    rig.wait(3100)
    reply = [int(word) for word in rig.ask("tally 0")[1:]]
    assert 8 <= reply[1] <= 10 and reply[3] == 9
    assert reply[4:] == [0] * 7 + [3, 0, 0, 0, 1, 0, 0, 0, 0, 3]
    assert rig.files == {}


def sf_rig(**values):
    return Bench().run(protocol=settings.SF, code=1, m=6, schedule=(2000, 300, 3, 2), **values)


def test_sf_goes_by_the_clock_and_skips_its_guards():
    rig = sf_rig()
    feed(rig, [1] * 5, advert.SF)  # in the guard
    rig.wait(1000)
    assert rig.ble.advertised[14] & 3 == 0
    feed(rig, [1, 1, 0, 0, 0, 0, 1, 1], advert.SF)  # the last two are past m
    rig.wait(2000)
    assert rig.ble.advertised[14] & 3 == 1
    feed(rig, [0, 1, 1, 1, 1, 1], advert.SF)
    rig.wait(1500)
    assert rig.ask("events 0")[7:] == ["4", "2", "1", "5", "3"]
    feed(rig, [0, 0, 1] + [1, 1, 0] + [0, 0, 0, 0, 1, 1] + [1] * 9, advert.SF)
    assert [held_events(rig.node.events, n, 1)[-1] & 1 for n in range(4)] == [1, 0, 1, 0]
    assert (rig.node.events.count, rig.node.protocol.opinion) == (4, 0)


def test_sf_counts_equally_many_samples_in_both_phases():
    for first, second in ((6, 2), (3, 6), (0, 4)):
        rig = sf_rig()
        rig.wait(1000)
        feed(rig, [1, 0] * (first // 2) + [1] * (first % 2), advert.SF)
        rig.wait(2000)
        feed(rig, [0] * second, advert.SF)
        rig.wait(1500)
        counts = held_events(rig.node.events, 0, 1)[2:6]
        assert counts[0] + counts[1] == counts[2] + counts[3] == min(first, second)
