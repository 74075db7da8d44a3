"""Judges whether the boards behaved as the reference simulator does, and if not, why not."""
