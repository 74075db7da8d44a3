"""What common boards, images and bridges do to `ssf install`. The real esptool runs."""

import os
import struct
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import ssf_swarm as ssf
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.cable import ports
from ssf_swarm.fleet.deploy.mpremote import Mpremote
from ssf_swarm.fleet.install import esptool, installer, survey
from ssf_swarm.fleet.install.images import CHIPS
from ssf_swarm.virtual.bare.placeholders import TEXTS, placeholder

ESP32 = CHIPS["ESP32"]


@pytest.fixture
def bare(monkeypatch):
    """A bare ESP32. The seconds of asking it for a MicroPython that it lacks are skipped."""
    with ssf.MicroPythonSwarm(1, ssf.Scene(profile="esp32", slowness=0.1), bare=True) as swarm:
        (board,) = swarm.boards
        ask = survey.is_usable
        monkeypatch.setattr(survey, "is_usable", lambda *it: board.has_micropython and ask(*it))
        yield board


def install(board, image=None, **options):
    Path("image.bin").write_bytes(image or placeholder(ESP32))
    return ssf.install([Board(board.port_name)], drives=[], images=["image.bin"], **options)


def with_flash(board, megabytes, of_files=0):
    flash = board.loader.flash = bytearray(b"\xff" * (megabytes << 20))
    if of_files:
        superblock = b"littlefs" + bytes(8) + struct.pack("<2I", 4096, of_files * 256)
        flash[esptool.FILES_AT + 8 : esptool.FILES_AT + 32] = superblock


@pytest.mark.parametrize(
    ("chip", "texts", "said"),
    [
        ("ESP32", TEXTS.replace(b"1.27", b"1.20"), "MicroPython 1.20"),
        ("RP2040", bytes(250) + TEXTS.replace(b"1.27", b"1.20"), "MicroPython 1.20"),
        ("RP2040", b"MicroPython v1.27.0", "no `bluetooth`"),
    ],
    ids=["old", "old, across two blocks", "no Bluetooth"],
)
def test_an_image_that_cannot_work_is_refused_first(chip, texts, said):
    Path("image").write_bytes(placeholder(CHIPS[chip], texts=texts))
    with pytest.raises(ssf.InputError, match=said):
        ssf.install(drives=[], images=["image"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flash", "image", "said"),
    [
        ((4, 2), {"size": 2_600_000}, "would lose them"),
        ((8, 2), {}, "cannot mount"),
        ((2, 0), {}, "2 MB of flash"),
        ((4, 2), {"revision": 300}, "requires chip revision v3.0"),
    ],
    ids=str,
)
def test_a_board_is_left_as_it_was_and_told_the_cause(bare, flash, image, said):
    with_flash(bare, *flash)
    before = bytes(bare.loader.flash)
    (done,) = install(bare, placeholder(ESP32, **image))
    assert said in done.board.error and "cable" not in done.board.error
    assert bare.loader.flash == before


@pytest.mark.slow
def test_the_generic_image_is_not_put_on_a_single_core(bare, monkeypatch):
    Path("image.bin").write_bytes(placeholder(ESP32))
    monkeypatch.setattr(installer, "download", lambda _: Path("image.bin"))
    bare.loader.single_core = True
    (done,) = ssf.install([Board(bare.port_name)], drives=[])
    assert "UNICORE" in done.board.error


@pytest.mark.slow
def test_a_slow_bridge_and_a_new_name_and_then_erasing_a_board_that_answers(bare, monkeypatch):
    os.symlink(bare.port_name, rom := os.path.abspath("rom"))
    bare.port_name = rom
    bare.next_port_name = new = os.path.abspath("micropython")
    bare.loader.highest_baud = 115_200
    monkeypatch.setattr(installer, "likely_ports", lambda: [bare.port_name])
    monkeypatch.setattr(installer, "_PORT_S", 1)
    Path("esptool.cfg").write_text("[esptool]\ntimeout = 0.5\nwrite_block_attempts = 1\n")
    done = install(bare)
    assert [(it.board.port, it.board.error, it.installed) for it in done] == [
        (rom, None, True),
        (new, None, True),
    ]
    bare.loader.highest_baud = bare.next_port_name = None
    bare.loader.flash[-1] = 0
    (again,) = install(bare, erase=True)
    assert (again.erases, again.board.error, bare.loader.flash[-1]) == (
        "all of its flash",
        None,
        0xFF,
    )


def test_a_pico_without_w_is_named(monkeypatch):
    facts = ((1, 27, 0), "Raspberry Pi Pico W with RP2040", True, None)
    for name, result in (("take", None), ("ask", facts), ("reset", None)):
        monkeypatch.setattr(Mpremote, name, lambda *_, result=result: result)
    (done,) = ssf.install([Board("port")], drives=[])
    assert "Pico without W" in done.board.error


def test_an_old_esptool_is_named(monkeypatch):
    program = Path("esptool")
    program.write_text(f'#!{sys.executable}\nexit("error: argument operation: invalid choice")')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", os.getcwd())
    monkeypatch.setattr(esptool.importlib.util, "find_spec", lambda _: None)
    with pytest.raises(ssf.BoardError, match="older than 5"):
        esptool.inspect("port")


def listing(*names):
    return [SimpleNamespace(device=it, vid=0x303A, pid=0x1001, location="1-2") for it in names]


@pytest.mark.parametrize(
    ("names", "kept"),
    [
        (["COM3", "COM4"], ["COM3", "COM4"]),
        (["/dev/cu.usbserial-1", "/dev/cu.SLAB_USBtoUART"], ["/dev/cu.usbserial-1"]),
    ],
)
def test_only_on_macos_are_two_ports_at_one_location_one_board(monkeypatch, names, kept):
    monkeypatch.setattr(ports.list_ports, "comports", lambda: listing(*names))
    assert ports.likely_ports() == kept


def test_a_port_that_comes_and_goes_is_listed(monkeypatch):
    looks = iter([[], listing("COM5")])
    monkeypatch.setattr(ports.list_ports, "comports", lambda: next(looks, []))
    assert ports.ports_seen_in(0.3) == ["COM5"]
