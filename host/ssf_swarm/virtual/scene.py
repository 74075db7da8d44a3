"""The settings of a simulation: room, links and faults. Experiment files can set all of them."""

from typing import Annotated, Literal

from pydantic import Field

from ssf_swarm.files.schema import Strict

Share = Annotated[float, Field(ge=0, le=1)]
Loss = Annotated[float, Field(ge=0, lt=1)]
Metres = Annotated[float, Field(gt=0, le=10_000)]
Slowness = Annotated[float, Field(ge=0, le=100)]
Profile = Literal["esp32", "pico"]


class LinkLoss(Strict):
    """Packet loss from some boards to some boards, counted from 0. Leaving a list out means all."""

    senders: list[int] | None = None
    receivers: list[int] | None = None
    loss: Share


class Faults(Strict):
    """Faults of real boards and hosts that can be simulated. All are off by default."""

    old_controller: bool = False
    """Non-connectable intervals under 100 ms fail: an ESP32 raises, a Pico keeps its old one."""
    first_packet_late: bool | None = None
    """New data goes out one interval late. By default Picos do this and ESP32s do not."""
    advertise_fails: Share = 0
    """The chance that `gap_advertise` leaves the radio silent: ESP32 raises, Pico says nothing."""
    falls_mute: Share = 0
    """The chance that `gap_advertise` leaves a Pico silent until its radio is restarted."""
    scan_dies_every_s: float | None = Field(default=None, gt=0)
    """The mean time until a scan stops, with no error or event."""
    activation_hangs: Share = 0
    """The chance that `active(True)` never returns, on a Pico."""
    flash_write_panics: bool = False
    """A Pico that writes to its flash while it scans hangs. `virtual` boards only."""
    strangers: int = Field(default=0, ge=0, le=1000)
    """How many foreign advertisers send malformed payloads. With 200 or more, scans freeze."""
    coarse_waits: bool = False
    """A wait ends only on a 10 ms tick, as under FreeRTOS. `virtual` boards only."""
    ticks_wrap_after_s: float | None = Field(default=None, ge=0)
    line_damage: Share = 0
    """The share of serial lines dropped or damaged, each way. `virtual` boards only."""
    opening_port: Literal["harmless", "resets", "holds in reset"] = "harmless"
    """What DTR and RTS do to an ESP32. `virtual` boards only."""
    write_stalls: bool = False
    """A write to a full console blocks for 500 ms. `virtual` boards only."""
    connection_breaks: Share = 0
    """The chance that a GATT write ends the connection."""
    notify_fails: Share = 0
    """The chance that a board's stack has no buffer for a notification."""
    notifications_lost: Share = 0
    """The share of notifications that the host's stack silently drops."""
    unreported_connections: Share = 0
    """The share of connections that an ESP32's stack never reports, and cannot serve or end."""
    scan_starves_advertising: bool = False
    """A radio that scans all the time sends one advertisement in seven; at half duty, all."""
    scan_stalls_pico: bool = False
    """A Pico that scans all the time, in windows of 30 ms or more, sends nothing for seconds."""
    connectable_stretches_from_ms: float | None = Field(default=None, ge=0)
    """Connectable intervals of this length or more last 5.3 times as long."""
    scan_switch_ms: float = Field(default=0, ge=0)
    """An ESP32 is deaf for this long at the start of each scan window."""
    advertising_deafens: Share = 0
    """The further share of packets that an ESP32 misses while it advertises."""
    timer_speed: float = Field(default=1, gt=0)
    """How fast `machine.Timer` runs: 2 on an ESP32-C6 before MicroPython 1.26."""
    link_lingers: bool = False
    """The link stays up after the host's `disconnect()`, as on Windows."""


class Scene(Strict):
    """A room with fading and collisions, or, if `loss` is set, independent loss of packets."""

    loss: Loss | None = None
    size_m: tuple[Metres, Metres] = (4, 4)
    range_m: Metres = 8
    """The distance at which fading takes half of the packets."""
    positions: list[tuple[float, float]] | None = None
    layout: int = Field(default=0, ge=0)
    """The seed for shadowing, and for positions unless given. A run's seed does not affect them."""
    speed_m_s: float = Field(default=0.3, gt=0, le=10)
    motor_pins: tuple[int, int] = (4, 5)
    """The pins to which the left and right motors are wired."""
    links: list[LinkLoss] = Field(default_factory=list)
    """Later entries override earlier ones."""
    trace: str | None = None
    """A k7 file, a CSV, or the folder of a calibration or run, from which the links are taken."""
    trace_nodes: list[int | str] | None = None
    """The trace's ids, one for each board. By default the best connected."""
    trace_channels: list[int] | None = None
    """The channels to average. By default 11, 15 and 26, where the trace has them."""
    trace_speed: float = Field(default=1, gt=0)
    """Seconds of trace in a simulated second. After the trace ends, links keep their last rates."""
    adapter: Literal["bluez", "macos", "instant"] = "bluez"
    """The timings of the host's Bluetooth."""
    connection_interval_ms: float | None = Field(default=None, ge=7.5, le=300)
    """Overrides the adapter's connection interval."""
    mtu: int = Field(default=23, ge=23, le=517)
    """The ATT MTU that the host and a board negotiate."""
    profile: Profile | Literal["mixed"] = "mixed"
    slowness: Slowness | list[Slowness] = 1.0
    """Multiplies the time that a board's work takes. A list is by board; the rest get 1."""
    faults: Faults = Faults()

    def slowness_of(self, board: int) -> float:
        if not isinstance(self.slowness, list):
            return self.slowness
        return self.slowness[board] if board < len(self.slowness) else 1
