"""Finding, flashing and talking to boards, by cable or by air."""
