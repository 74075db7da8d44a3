"""Timetables, running them on boards, and the record that they leave."""
