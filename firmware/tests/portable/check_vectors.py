"""The byte vectors of protocol_spec/, and RFC 4231's for HMAC-SHA256."""

import json
from array import array

from bench import Bench, encoded

from ssf_node import advert, auth, encoding, framing, linecode, noise, settings
from ssf_node.queries import held_events

with open("../../../protocol_spec/vectors.json") as file:
    VECTORS = json.load(file)


def test_advertisements():
    for v in VECTORS["advertisements"]:
        body = linecode.body(v["latched"], v["direct"], v["half"])
        data = encoding.advertisement(v["swarm"], v["board"], v["frame"], body, v["status"])
        assert data.hex() == v["bytes"], v["what"]


def decoded(heard, coin):
    samples = []
    decoder = linecode.Decoder(lambda bits: coin)
    decoder.open(advert.SSF, noise.IDENTITY, lambda row, sender, read, body: samples.append(read))
    for frame, body in heard:
        decoder.receive(9, frame << 8 | body)
    return samples


def test_decoding():
    for v in VECTORS["decoding"]:
        assert decoded(v["heard"], v["coin"]) == v["samples"], v["what"]


def test_noise():
    for v in VECTORS["noise"]:
        assert noise.apply(v["table"], v["symbol"], v["draw"]) == v["read"], v


def test_lines():
    for v in VECTORS["lines"]:
        mark, line = v["mark"].encode(), v["line"].encode()
        assert framing.encode(mark, v["sequence"], v["text"]) == line
        assert framing.decode(mark, b"junk" + line.rstrip()) == (v["sequence"], v["text"].split())


def test_settings():
    for v in VECTORS["settings"]:
        fields = dict(v["fields"])
        fields["links"] = {sender: array("H", table) for sender, table in fields["links"]}
        fields["options"] = {tag: bytes.fromhex(it) for tag, it in fields.get("options", ())}
        fields["pins"], fields["schedule"] = tuple(fields["pins"]), tuple(fields["schedule"])
        assert encoded(**fields).hex() == v["bytes"]
        assert settings.decode(bytes.fromhex(v["bytes"])).encode().hex() == v["bytes"]


def test_updates():
    for v in VECTORS["updates"]:
        rig = Bench().run(name=v["protocol"], m=v["m"], role=v["role"], code=settings.DIRECT)
        rig.ask("state %d %d %d %d %d %d" % tuple(v["state"]))
        kind = advert.SF if v["protocol"] in ("majority", "voter") else advert.SSF
        for frame, symbol in enumerate(v["samples"]):
            rig.hear(9, frame, kind | advert.HAS_TAG | advert.HAS_VALUE | symbol)
        rig.wait(400)
        events = [held_events(rig.node.events, n, 1)[2:] for n in range(rig.node.events.count)]
        assert (events, rig.ble.advertised[14] & 3) == (v["events"], v["displays"]), v["what"]


def test_conversations():
    for v in VECTORS["conversations"]:
        rig = Bench()
        for step in v["steps"]:
            if isinstance(step, int):
                rig.wait(step)
            elif len(step) == 3:
                rig.hear(*step)
            else:
                got, expected = rig.ask(step[0]), step[1].split()
                assert len(got) == len(expected), (step, got)
                assert all(expected[i] in ("*", word) for i, word in enumerate(got)), (step, got)


def test_session():
    v = VECTORS["session"]
    key, challenge, nonce = (bytes.fromhex(v[name]) for name in ("key", "challenge", "nonce"))
    host, node = (auth.AuthSession(key, v["board"], challenge, nonce, end) for end in (True, False))
    for exchange in v["exchanges"]:
        for sender, receiver, name in ((host, node, "command"), (node, host, "reply")):
            sealed = sender.sign(exchange[name].encode())
            assert sealed.hex() == exchange["sealed_" + name]
            assert receiver.verify(sealed[:20]) is None
            assert receiver.verify(sealed[20:]) == exchange[name].encode()


RFC_4231 = (
    (
        b"\x0b" * 20,
        b"Hi There",
        "b0344c61d8db38535ca8afceaf0bf12b881dc200c9833da726e9376c2e32cff7",
    ),
    (
        b"Jefe",
        b"what do ya want for nothing?",
        "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843",
    ),
    (
        b"\xaa" * 20,
        b"\xdd" * 50,
        "773ea91e36800e46854db8ebd09181a72959098b3ef8c122d9635514ced565fe",
    ),
    (
        bytes(range(1, 26)),
        b"\xcd" * 50,
        "82558a389a443c0ea4cc819899f2083a85f0faa3e578f8077a2e3ff46729665b",
    ),
    (b"\x0c" * 20, b"Test With Truncation", "a3b6167473100ee06e0c796c2955552b"),
    (
        b"\xaa" * 131,
        b"Test Using Larger Than Block-Size Key - Hash Key First",
        "60e431591ee0b67f0d8a26aacbf5b77f8e0bc6213728c5140546040f0ee37f54",
    ),
    (
        b"\xaa" * 131,
        b"This is a test using a larger than block-size key and a larger than block-size data. "
        b"The key needs to be hashed before being used by the HMAC algorithm.",
        "9b09ffa71b942fcb27635fbcd5b0e944bfdc63644f0713938a7f51535c3a35e2",
    ),
)


def test_hmac_matches_rfc_4231():
    for key, message, expected in RFC_4231:
        assert auth.hmac(key, message).hex()[: len(expected)] == expected
