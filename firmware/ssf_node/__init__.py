"""The firmware of one robot. `protocol_spec/` says what it must do. Start reading at `node.py`.

The package is flat, because a folder costs flash and heap. Its modules fall into these groups:

    the board      boot, hardware, disk, compat
    the node       node, runner, modes, settings, store, last_error
    the radio      radio, advert, linecode, noise, tally
    the protocol   protocol_runner, extras, window, events, protocols/
    the robot      outputs, led, walk, hook
    commands       console, gatt, auth, framing, commands, queries, legacy, stop_relay
    batches        timetable, batch_log
    updates        transfer, ota
    for a host     encoding
"""

VERSION = "0.3.0"
