"""A swarm is corrupted, turned and thinned while it runs, and recovers."""

import ssf_swarm as ssf


def test_a_swarm_recovers_from_each_disturbance(fleet, channel):
    sources, last = ssf.Sources(2), len(channel.boards) - 1
    gap_s = round(1.3 * ssf.plan(channel, sources, target=0.9999).duration_s("adversarial"), 1)
    script = [
        ssf.Disturbance(at_s=gap_s / 2, do="corrupt"),
        ssf.Disturbance(at_s=1.5 * gap_s, do="flip"),
        ssf.Disturbance(at_s=1.5 * gap_s, do="silence", boards=[last]),
        ssf.Disturbance(at_s=2.5 * gap_s, do="resume", boards=[last]),
    ]
    planned = ssf.plan(channel, sources, target=0.9995, seconds=3.5 * gap_s, disturbances=script)
    record = ssf.run(fleet, planned, trials=2)
    assert record.complete and not record.incidents and ssf.compare(record).boards == []
    found = record.disturbances()
    assert all(each["recovered"] == 2 and each["seconds_median"] > 0 for each in found), found
    assert [row["role"] for row in ssf.status(fleet)].count("source for 1") == 2
