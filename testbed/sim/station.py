"""One simulated node: its radio, its flash, and the board under its firmware.

The firmware's loop never returns, so each node runs in a greenlet. A call that takes time switches
back to the simulator, and an event switches in again. Work on a packet only moves the node's own
clock ahead of the medium's. The node lets the medium catch up before anything that others can see.
"""

import re
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import PurePosixPath
from typing import Any, NoReturn

from greenlet import getcurrent, greenlet

from node_firmware import wire
from rsu_decoder.common.errors import InputError
from rsu_decoder.firmware_image.sources import APP_FILE
from rsu_decoder.network.radio_setup import AtValue
from testbed import air
from testbed.guest import driver
from testbed.guest.modules import Machine
from testbed.interpreters.child import TICKS_MASK
from testbed.peripherals.calls import Peripherals
from testbed.peripherals.file_system import PowerCut
from testbed.peripherals.wiring import Wiring
from testbed.sim.engines import Aborted, Engine
from testbed.sim.medium import Medium, TracedFrame, is_beacon
from testbed.sim.power import Meter, Power
from testbed.sim.tally import Standing, Trail
from testbed.sim.tracer import Tracer

_MAX_ERRORS = 256  # different ones
_MAX_STILL_CALLS = 1000  # after so many, a program is waiting by watching the clock or the radio
_MAX_REFUSALS = 100  # of a program that catches everything, to stop
_RESET_DELAY_US = 100_000  # from ATFR, by Digi's guide
_BOOT_US = 250_000  # at most; it differs, so that nodes switched on together are not in step
_PROGRAM_SLEEP, _EALREADY = 6, 7114
_APP_FILE = PurePosixPath(APP_FILE).name
_PLACE = re.compile(r'File "(?:.*/)?([^"/]*)", line (\d+)')
_abandoned: list[greenlet] = []  # collecting one would run it again

Tamper = Callable[["Station", bytes, bytes, TracedFrame], bytes | None]
"""Given the destination, the honest packet and the frame it came from: what to send instead.

None is to send it as it is, and no bytes is to drop it.
"""


class _Stopped(BaseException):
    """Unwinds a node's program."""


class Station:
    """It starts switched off. A `told` one has no router, and takes `route` and `send`."""

    def __init__(
        self,
        medium: Medium,
        node: int,
        engine: Engine,
        *,
        told: bool = False,
        settings: Mapping[str, AtValue] | None = None,
        wiring: Wiring | None = None,
        power: Power = Power(),  # noqa: B008 (frozen)
    ) -> None:
        self.medium, self.node, self.files = medium, node, engine.files
        self.radio, self.parameters = medium.add_radio(node, self._hear, settings)
        self.radio.switch(False)
        self.meter = Meter(medium, self.radio)
        self.tamper: Tamper | None = None
        self.next_reading: Callable[[int], tuple[bytes | None, int]] | None = None
        """For the simulator's application. From the time: what to send, and when to ask again."""
        self.standing: Callable[[int], Standing] = lambda _: "routable"
        self.errors: dict[tuple[str, int, str], int] = {}
        """How often the program raised each exception, by file, line and text."""
        self.receive_delay_us = 0
        self.is_on = self.is_muted = False
        """A muted node's application sends nothing, and does not notice."""
        self.boots = 0
        self._engine, self._told, self._power = engine, told, power
        self._peripherals = Peripherals(engine.files, wiring or Wiring(), self._now_s)
        self._work_us = medium.work_us(0)
        self._program: greenlet | None = None
        self._simulator = getcurrent()
        self._turn = 0  # counts waits and resets, so that an alarm for an earlier one is ignored
        self._life = 0  # the same for resets alone
        self._is_idle = self._is_computing = self._is_stopping = False
        self._clock_us = self._ticks_offset_us = 0
        self._still_calls = 0  # since the program last waited
        self._awaited: air.Send | None = None
        self._watchdog_us = self._watchdog_due_us = 0
        self._reset_cause, self._woke_by_pin = Machine.PWRON_RESET, False
        self._pause_ms = 0
        self._queue: deque[TracedFrame] = deque()
        self._orders: deque[bytes] = deque()
        self._route = b""
        self._tracer = Tracer(medium, node)
        self._refused = b""  # sending this again, after EAGAIN, repeats none of the work

    # What the simulator does to it.

    def power(self, on: bool) -> None:
        if on != self.is_on:
            self.is_on = on
            self.reset()

    def reset(self, cause: int = Machine.PWRON_RESET) -> None:
        """By default as after a short power cut. `cause` is what `reset_cause` then gives."""
        self._reset_cause = cause
        self._stop_program()
        self.radio.switch(False)
        self.parameters.restart()
        self._queue.clear()
        if self.is_on:
            self.medium.at(self.medium.now_us + self._boot_us(), self._start_program, self._life)

    def close(self) -> None:
        self.power(False)
        self._engine.close()

    def route(self, neighbour: int) -> None:
        order = driver.ROUTE + bytes((neighbour,)) + self.medium.addresses[neighbour]
        if order != self._route:
            self._route = order
            self._order(order)

    def send(self, payload: bytes) -> None:
        self._order(driver.SEND + payload)

    @property
    def is_at_rest(self) -> bool:
        return self._is_idle and not (self._orders or self.radio.is_sending)

    @property
    def computation(self) -> int | None:
        """While the program runs, a number that changes each time it waits. For any thread."""
        return self._turn if self._is_computing else None

    def abort(self) -> None:
        """From any thread: end the run, which this node's program is holding up."""
        self._engine.abort()

    def _order(self, order: bytes) -> None:
        self._orders.append(order)
        if self._is_idle:
            self._stir()

    def _hear(self, frame: TracedFrame) -> None:
        if len(self._queue) == air.RECEIVE_QUEUE:  # the MAC has acknowledged it all the same
            self.medium.tally.node_counters["receive_overflow"] += 1
            self.medium.tally.lost(frame.trail, "receive_queue")
            return
        self._queue.append(frame)
        if self._is_idle:
            self._stir()

    # Running the program.

    def _boot_us(self) -> int:
        return 0 if self._told else self.medium.rng.randrange(_BOOT_US)

    def _start_program(self, life: int) -> None:
        if life != self._life:
            return
        self.boots += 1
        self.radio.switch(True)
        self._clock_us = self.medium.now_us
        # Ticks wrap within every node's first minute, so that no run escapes it.
        to_wrap_us = self.medium.rng.randrange(60_000_000)
        self._ticks_offset_us = (TICKS_MASK + 1) * 1000 - to_wrap_us - self._clock_us
        if self._route:
            self._orders.appendleft(self._route)
        self._simulator, self._program = getcurrent(), greenlet(self._run_program)
        self._resume(self._turn)

    def _run_program(self) -> None:
        try:
            self._engine.run(self, self._told)
        except _Stopped:
            pass
        except Aborted:
            raise InputError(
                f"the program on node {self.node} computes without end, so time cannot go on; "
                "an application must return from setup and from its callbacks, and use node.every"
            ) from None

    def _stop_program(self) -> None:
        program, self._program = self._program, None
        self._turn += 1
        self._life += 1
        self._is_idle = False
        self.meter.enter("awake" if self.is_on else "off")
        if program:
            self._is_stopping, self._still_calls = True, 0
            program.throw(_Stopped)
            self._is_stopping = False
            if not program.dead:
                _abandoned.append(program)
            self.medium.tally.power_lost(self.node, self.medium.now_us)
        self._peripherals.restart()

    def _refuse(self) -> NoReturn:
        """A program that is being stopped must not touch the hardware on its way out."""
        self._still_calls += 1
        if self._still_calls > _MAX_REFUSALS:
            self._simulator.switch()
        raise _Stopped

    def _wait(self, until_us: int | None) -> None:
        """Until then, or until something calls `_resume`."""
        if self._is_stopping:
            self._refuse()
        self._turn += 1
        self._still_calls = 0
        if until_us is not None:
            self.medium.at(until_us, self._resume, self._turn)
        self._simulator.switch()
        if self._clock_us < self.medium.now_us:
            self._clock_us = self.medium.now_us

    def _resume(self, turn: int) -> None:
        if turn == self._turn and self._program is not None:
            self._is_computing = True
            self._program.switch()
            self._is_computing = False

    def _stir(self) -> None:
        """End an idle wait, once the node has finished the work before it."""
        self._is_idle = False
        self._turn += 1
        if self._clock_us > self.medium.now_us:
            self.medium.at(self._clock_us, self._resume, self._turn)
        else:
            self._resume(self._turn)

    def _catch_up(self) -> None:
        if self._clock_us > self.medium.now_us or self._is_stopping:
            self._wait(self._clock_us)

    def _note_still_call(self) -> None:
        self._still_calls += 1
        if self._still_calls > _MAX_STILL_CALLS:
            self.sleep(1000)

    def _now_s(self) -> float:
        return self._clock_us / 1e6

    def _reset_at(self, time_us: int, cause: int) -> None:
        def reset(life: int) -> None:
            if life == self._life:
                self.reset(cause)

        self.medium.at(time_us, reset, self._life)

    # The Board.

    @property
    def is_quiet(self) -> bool:
        return not self._queue

    def now_us(self) -> int:
        return self._clock_us + self._ticks_offset_us

    def ticks_ms(self) -> int:
        self._note_still_call()
        return (self._clock_us + self._ticks_offset_us) // 1000 & TICKS_MASK

    def ticks_us(self) -> int:
        self._note_still_call()
        return self.now_us() & TICKS_MASK

    def spend(self, cpu_us: int) -> None:
        self._clock_us += cpu_us

    def sleep(self, duration_us: int) -> None:
        self._wait(self._clock_us + max(duration_us, 1))

    def idle(self, wait_ms: int) -> bytes | None:
        """Returns a told node's next order, if it has one."""
        self._tracer.rested()
        if not (self._queue or self._orders):
            self._is_idle = True
            # To the start of the node's own millisecond, at which a polling loop would see it.
            self._wait(self._clock_us + 1000 * wait_ms - self.now_us() % 1000)
            self._is_idle = False
            if self._queue:
                self._clock_us += self._work_us.notice
        return self._orders.popleft() if self._orders else None

    def receive(self) -> TracedFrame | None:
        if not self._queue:
            self._note_still_call()
            return None
        if self._clock_us > self.medium.now_us + self._work_us.notice:
            self._catch_up()  # the frame takes up its place in the queue until then
        frame = self._queue.popleft()
        packet = frame.payload
        self._clock_us += self.receive_delay_us
        if frame.broadcast or not packet.startswith(self.medium.data_prefix):
            self._clock_us += self._control_us(packet)
        else:
            self._tracer.received(frame)
        return frame

    def transmit(self, dest: bytes, payload: bytes, tx_options: int) -> None:
        if len(payload) > self.radio.max_payload:
            raise ValueError("payload too long")
        trail = None
        is_data = payload.startswith(self.medium.data_prefix) and len(payload) >= wire.HEADER_BYTES
        if is_data:
            payload, trail = self._follow(dest, payload)
            if not payload:
                return
        elif payload != self._refused:
            self._clock_us += self._control_us(payload)
        self._catch_up()
        note = trail and (trail, self._clock_us)
        self._refused = payload
        self.radio.transmit(dest, payload, tx_options, self._await_send, self._note_end, note)

    def _control_us(self, packet: bytes) -> int:
        return self._work_us.beacon if is_beacon(packet) else self._work_us.other

    def _await_send(self, send: air.Send) -> None:
        while not send.outcome:
            self._awaited = send
            self._wait(None)

    def _note_end(self, send: air.Send) -> None:
        self.medium.note_end(send)
        self._refused = b""
        if send is self._awaited:
            self._resume(self._turn)

    def atcmd(self, command: str, value: Any) -> Any:
        self._catch_up()
        self._note_still_call()
        if str(command).upper() == "FR":
            return self._reset_at(self._clock_us + _RESET_DELAY_US, Machine.HARD_RESET)
        return self.parameters.atcmd(command, value)

    def urandom(self, size: int) -> bytes:
        self._note_still_call()
        return self.medium.rng.randbytes(size)

    def uart_read(self) -> bytes:
        self._note_still_call()
        return b""

    def uart_write(self, data: bytes) -> None:
        """Nothing is wired to the UART, but the exceptions that are printed there are kept."""
        self._note_still_call()
        if data.startswith((b"Traceback", b"app error: MemoryError")):  # that has no traceback
            self._note_error(data.decode(errors="replace").removeprefix("app error: "))

    def set_interrupt_key(self, key: int) -> None:
        """Nothing is wired to the UART."""

    def peripheral(self, name: str, *arguments: Any) -> Any:
        if self._is_stopping:
            self._refuse()
        self._note_still_call()
        try:
            return self._peripherals.call(name, *arguments)
        except PowerCut:
            self._reset_at(self._clock_us, Machine.PWRON_RESET)
            return self._wait(None)

    def start_watchdog(self, timeout_ms: int, hard: bool) -> None:
        """Either kind of reset starts the program afresh, so both are taken to be hard."""
        self._watchdog_us = 1000 * timeout_ms
        self.feed_watchdog()
        self._check_watchdog(self._life)

    def feed_watchdog(self) -> None:
        self._watchdog_due_us = self._clock_us + self._watchdog_us

    def _check_watchdog(self, life: int) -> None:
        if life != self._life:
            return
        now_us = self.medium.now_us
        if not self.radio.is_on:  # asleep
            self.medium.at(now_us + self._watchdog_us, self._check_watchdog, life)
        elif now_us < self._watchdog_due_us:
            self.medium.at(self._watchdog_due_us, self._check_watchdog, life)
        else:
            self.medium.tally.node_counters["watchdog_reset"] += 1
            self.reset(Machine.WDT_RESET)

    def reset_cause(self) -> int:
        return self._reset_cause

    def sleep_now(self, timeout_ms: int | None, pin_wake: bool) -> int:
        if self.parameters["SM"] != _PROGRAM_SLEEP:
            raise OSError(_EALREADY, "SM is not 6")
        self._catch_up()
        start_us = self._clock_us
        end_us = start_us + 1000 * (TICKS_MASK if timeout_ms is None else timeout_ms)
        pin_s = self._peripherals.next_wake_s() if self._peripherals.can_sleep else 0
        self._woke_by_pin = pin_wake and 1e6 * pin_s < end_us
        if self._woke_by_pin:
            end_us = max(start_us, int(1e6 * pin_s) + 1)
        while self.radio.is_sending and self._clock_us < end_us:
            self.sleep(1000)
        if self._clock_us >= end_us:
            self.sleep(0)
            return (self._clock_us - start_us) // 1000
        self.radio.switch(False)
        self.meter.enter("asleep")
        if not self._power.ticks_count_sleep:
            self._ticks_offset_us -= end_us - self._clock_us
        self._wait(end_us)
        self.meter.enter("awake")
        self.sleep(round(1000 * self._power.wake_ms))
        self.radio.switch(True)
        self.feed_watchdog()
        return (end_us - start_us) // 1000

    def wake_reason(self) -> int:
        return int(self._woke_by_pin)

    # What testbed/guest/driver.py tells and asks.

    def reading(self) -> bytes | None:
        assert self.next_reading
        payload, self._pause_ms = self.next_reading(self._clock_us)
        return payload

    def pause_ms(self) -> int:
        """Until the reading after that."""
        return self._pause_ms

    def sending(self, header: bytes, payload: bytes) -> bool:
        """The application has called `node.send`. Returns whether to let it."""
        self._note_still_call()
        if self.is_muted:
            return False
        self._tracer.originated(header, payload, self._clock_us, self.standing(self.node))
        self._clock_us += self.medium.work_us(len(payload)).sealing
        return True

    def counted(self, name: str) -> None:
        self.medium.tally.node_counters[name] += 1
        self._tracer.counted(name)

    def _note_error(self, traceback: str) -> None:
        """Its place is the last one in the application, if it passed through that."""
        places = _PLACE.findall(traceback) or [(_APP_FILE, "0")]
        file, line = ([place for place in places if place[0] == _APP_FILE] or places)[-1]
        key = file, int(line), traceback.strip().splitlines()[-1]
        if key in self.errors or len(self.errors) < _MAX_ERRORS:
            self.errors[key] = self.errors.get(key, 0) + 1

    def _follow(self, dest: bytes, packet: bytes) -> tuple[bytes, Trail]:
        """A data packet as it leaves, which an attacker may change, with its trail."""
        trail, origin = self._tracer.leaving(dest, packet)
        work_us = self.medium.work_us(len(trail.packet.payload)) if trail.packet else self._work_us
        step_us = work_us.steps[min(packet[wire.HOPS_AT], len(work_us.steps)) - 1]
        if packet != self._refused:
            self._clock_us += step_us
        spent_us = trail.processing_us + step_us + work_us.notice * bool(origin)
        forged = self.tamper(self, dest, packet, origin) if origin and self.tamper else None
        if forged == b"":
            self.medium.tally.lost(trail, "attack")
        is_tampered = trail.tampered or forged is not None
        trail = Trail(trail.path, is_tampered, trail.is_report, trail.packet, spent_us, *trail[5:])
        return packet if forged is None else forged, trail
