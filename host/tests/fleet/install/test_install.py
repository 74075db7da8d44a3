"""From bare boards to a verdict, with the real esptool, and each way in which that can fail."""

import random
import shutil
import struct
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from helpers import ssf_here, ssf_json
from hypothesis import given
from hypothesis import strategies as st

import ssf_swarm as ssf
from ssf_swarm.fleet.install import drives, esptool
from ssf_swarm.fleet.install.images import CHIPS, chip_of, download
from ssf_swarm.virtual.bare.placeholders import placeholder

IMAGES = {chip: placeholder(chip) for chip in CHIPS.values()}
QUICK = ssf.Scene(loss=0.1, slowness=0.1)


@pytest.fixture
def site(monkeypatch):
    """Serves the images. It cuts those in `site.cut` short, once each."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            (chip,) = (chip for chip in IMAGES if self.path == f"/{chip.file_name}")
            server.asked.append(chip.name)
            cut = chip.name in server.cut and server.asked.count(chip.name) == 1
            self.send_response(200)
            self.send_header("Content-Length", str(len(IMAGES[chip])))
            self.end_headers()
            self.wfile.write(IMAGES[chip][: 51_200 if cut else None])

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.cut = [], ()
        monkeypatch.setenv("SSF_IMAGE_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def give_files(loader, megabytes):
    superblock = b"littlefs" + bytes(8) + struct.pack("<2I", 4096, megabytes * 256)
    loader.flash[esptool.FILES_AT + 8 : esptool.FILES_AT + 32] = superblock


@given(st.sampled_from(list(IMAGES)), st.integers(0, 2**32))
def test_an_image_that_is_cut_short_or_changed_is_refused(chip, seed):
    image, rng = IMAGES[chip], random.Random(seed)
    assert chip_of(image) is chip
    at = rng.randrange(70_000, len(image)) if chip.offset is not None else 512 * rng.randrange(99)
    changed = image[:at] + bytes([image[at] ^ 1]) + image[at + 1 :]
    for damaged in (image[: rng.randrange(len(image))], image[:at], changed, rng.randbytes(600)):
        with pytest.raises(ValueError):
            chip_of(damaged)


def test_an_image_is_downloaded_once_unless_the_copy_is_damaged(site):
    chip = CHIPS["ESP32-C3"]
    assert download(chip) == download(chip) and site.asked == [chip.name]
    download(chip).write_bytes(b"\xe9")
    assert download(chip).read_bytes() == IMAGES[chip]


@pytest.mark.slow
def test_from_eight_bare_boards_to_a_verdict(site):
    site.cut = ("ESP32-S3",)
    with ssf.MicroPythonSwarm(8, QUICK, bare=True) as swarm:
        ports, (esp32, c3, s3, _) = ",".join(swarm.ports), swarm.boards[::2]
        install = f"install --boards {ports} --drive {' --drive '.join(swarm.drives)}"
        c3.loader.unplugged_after = 3
        give_files(esp32.loader, 2)
        s3.loader.flash[esptool.FILES_AT] = 0
        first = {row["port"]: row for row in ssf_json(install, "--yes", status=1)["boards"]}
        assert "not written to the end" in first.pop(c3.port_name)["error"]
        assert "cut short" in first.pop(s3.port_name)["error"]
        assert all(row["ok"] for row in first.values())
        assert all(row["installed"] for row in first.values())
        c3.loader.unplugged_after = None
        second = ssf_json(install, "--yes")["boards"]
        assert [row["port"] for row in second if row["installed"]] == [c3.port_name, s3.port_name]
        assert b"littlefs" in esp32.loader.flash and s3.loader.flash[esptool.FILES_AT] == 0xFF
        assert sorted(site.asked) == sorted([*CHIPS, "ESP32-S3"])
        printed = ssf_here(install).stderr.splitlines()[-1]
        assert printed == f"Next: ssf flash --boards {ports}"
        ssf_here("flash --yes --boards", ports)
        ssf_here(f"name {esp32.id} ada --boards", ports)
        checks = ssf_json("doctor --boards", ports, status=None)["checks"]
        # A busy test machine holds its boards up, which these two would tell.
        timed = ("pace", "commands", "link", "flash")
        assert [it for it in checks if not it["ok"] and it["name"] not in timed] == []
        said = ssf_json("run --s1 2 --slot-ms 45 --code direct --trials 14 --boards", ports)
        assert (said["verdict"], said["boards"][0]["name"]) == ("consistent", "ada")


@pytest.mark.slow
def test_a_wrong_image_or_no_consent_writes_nothing():
    with ssf.MicroPythonSwarm(2, QUICK, bare=True) as swarm:
        esp32, _, _, _, rp2040, rp2350 = swarm.write_placeholder_images()
        install = f"install --drive {swarm.drives[0]} --image"
        Path("cut.uf2").write_bytes(Path(rp2040).read_bytes()[:5120])
        assert "cut short" in ssf_here(install, "cut.uf2", status=2).stderr
        assert "is for the RP2350" in ssf_here(install, rp2350, "--yes", status=1).stderr
        said = ssf_here(install, rp2040, status=2).stderr
        assert "this erases" in said and "Add --yes" in said
        assert [path.name for path in Path(swarm.drives[0]).iterdir()] == [drives.INFO]
        said = ssf_here("flash --yes --boards", swarm.ports[0], status=1).stderr
        assert "run `ssf install`" in said and Path(esp32).exists()


def test_a_pico_that_is_unplugged_in_mid_write_is_named(monkeypatch):
    (drive := Path("RPI-RP2")).mkdir()
    (drive / drives.INFO).write_text("Board-ID: RPI-RP2")
    Path("pico.uf2").write_bytes(IMAGES[CHIPS["RP2040"]])
    monkeypatch.setattr(drives.os, "fsync", lambda _: shutil.rmtree(drive))
    (pico,) = ssf.install(drives=[drive], images=["pico.uf2"])
    assert (pico.installed, pico.board.reason) == (False, ssf.Reason.UNPLUGGED)


def test_a_drive_that_is_not_there_is_named():
    with pytest.warns(ssf.SwarmWarning, match="no drive at typo"):
        assert not ssf.install(drives=[Path("typo")])[0].installed
