"""Finding, flashing and talking to boards, by cable or over the air."""
