"""A small study: a sweep on some of the boards, and then on others."""

import ssf_swarm as ssf

STUDY = """
on = "boards"
[fixed]
trials = 2
code = "direct"
slot_ms = 75
max_seconds = 4
start = "wrong"
[grid]
n = [3, 4]
"""


def test_a_sweep_runs_each_point_on_its_own_number_of_boards(fleet, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    rows = ssf.sweep(tmp_path / "study.toml", tmp_path / "out", boards=fleet).rows
    assert [(row["n"], row["trials"], row["failure"]) for row in rows] == [
        (3, 2, None),
        (4, 2, None),
    ]
    assert sum(row["converged"] for row in rows) >= 3
