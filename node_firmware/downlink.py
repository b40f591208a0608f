"""Passes commands from an RSU along their routes, and runs those for this node at most once.

    prefix, subtype | next | end | addresses | tag | encrypted body

The addresses are the low halves of each radio's after the first. `next` is the offset of the one to
use, and `end` that of the tag, with ANSWER added on the way back. A relay swaps the address that it
uses for the sender's, so the answer retraces the route and no node keeps a table of children.

A node holds a state of 8 bytes in RAM, random at boot. A command's tag covers that state, and
becomes the state before the command runs. So a command fits one moment only, and neither a copy nor
a reboot can make it run again. Every frame is answered with the state, which tells the sender what
became of it. docs/downlink.md has the rest.
"""

from node_firmware import wire
from node_firmware.compat import const, pack, sha256, unpack_from
from node_firmware.generation import PATH, UNIT_BITS
from node_firmware.mac import LONG_MS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

DIGI = b"\0\x13\xa2\0"  # the high half of every XBee's address
NEXT_AT = const(4)
END_AT = const(5)
ROUTE_AT = const(6)
ANSWER = const(128)
TAG_BYTES = const(8)

# A command's first byte. Those after MESSAGE need the update key.
ASK = const(0)  # offset and size of a slice of the status, seconds to stay awake, and a nonce
MESSAGE = const(1)  # bytes for the application
WRITE = const(2)  # bytes for the open file
CREATE = const(3)  # the suffix of the next file
SCHEDULE = const(4)  # one of the orders below, and the ticks at which to carry it out

NOTHING = const(0)
RESTART = const(1)
TRY = const(2)

# The byte after the state, in an answer.
DONE = const(0)
FAILED = const(1)
NO_HANDLER = const(2)

AWAKE_MS = const(3000)  # a leaf, after a valid command
_GRACE_MS = const(1000)  # after a frame from a sender that has yet to learn the state
_GRACES = const(8)  # between valid commands, so that junk cannot keep a leaf awake


def crypt(key: bytes, context: bytes, data: bytes) -> bytes:
    """Encrypts or decrypts. `context` must include the tag, so that no keystream serves twice."""
    out = bytearray(data)
    for at in range(len(out)):
        if not at & 31:
            stream = sha256(key + b"K" + context + pack(">H", at)).digest()
        out[at] ^= stream[at & 31]
    return bytes(out)


def seal(key: bytes, context: bytes, plain: bytes) -> bytes:
    """The tag and the encrypted body.

    The context is "C" and the node's state for a command, or "A" and the command's tag for its
    answer. The first byte keeps the two apart, and both from the keystream.
    """
    tag = sha256(key + context + plain).digest()[:TAG_BYTES]
    return tag + crypt(key, context + tag, plain)


def unseal(key: bytes, context: bytes, sealed: bytes) -> bytes:
    """Empty unless it is genuine."""
    tag = sealed[:TAG_BYTES]
    plain = crypt(key, context + tag, sealed[TAG_BYTES:])
    return plain if sha256(key + context + plain).digest()[:TAG_BYTES] == tag else b""


def start(node: "Any", config: "Any", clock: "Any", booted: "tuple[int, int, bytes]") -> None:
    """`booted` is what `generation.load` returned."""
    import machine
    import uos

    prefix = wire.escape(config.network, wire.DOWNLINK)
    keys = config.downlink_keys
    used, trial_ms, status = booted
    state = uos.urandom(TAG_BYTES)  # type: bytes
    reply = b"\0"
    file = None  # type: Any
    order = RESTART if trial_ms else NOTHING
    graces = _GRACES

    def carry_out() -> None:
        nonlocal order
        due, order = order, NOTHING
        if due == TRY:
            open(PATH % "try", "wb").close()
        if due:
            machine.reset()

    def hear(packet: bytes, sender: bytes) -> bool:
        nonlocal state, reply, file, order, used, graces
        if not packet.startswith(prefix) or len(packet) <= ROUTE_AT + TAG_BYTES:
            return False
        at, end = packet[NEXT_AT], packet[END_AT]
        if at != end or end & ANSWER:
            after = at + 4
            if end & ANSWER:
                after = at = at - 4
            if node.leaf or not ROUTE_AT <= at <= min(end & ~ANSWER, len(packet)) - 4:
                return False
            head = prefix + bytes((after,)) + packet[END_AT:at]
            node.transmit(DIGI + packet[at : at + 4], head + sender[4:] + packet[at + 4 :])
            return True
        sealed = packet[end:]
        tag = sealed[:TAG_BYTES]
        plain = unseal(keys[:16], b"C" + state, sealed)
        if not plain or plain[0] > MESSAGE:
            plain = keys[16:] and unseal(keys[16:], b"C" + state, sealed)
        if node.leaf:
            graces = _GRACES if plain else max(0, graces - 1)
            node.stay_awake(AWAKE_MS if plain else _GRACE_MS if graces else 0)
        if plain:
            state, reply = tag, b"\1"  # FAILED, unless it runs to its end
            command, data, rest = plain[0], plain[1:], b"\0"
            try:
                if command == ASK:
                    at, size, awake_s = unpack_from(">BBH", data)
                    now = pack(">IHB", clock.ticks_ms(), used >> UNIT_BITS, order)
                    rest += (now + status + node.last_error)[at : at + size]
                    if node.leaf:
                        node.stay_awake(1000 * awake_s)
                elif command == MESSAGE:
                    if node.handler:
                        node.handler(data)
                    else:
                        rest = b"\2"  # NO_HANDLER
                elif command == WRITE:
                    used += len(data)
                    file.write(data)
                else:
                    was_open, file = file, None
                    if was_open:
                        was_open.close()
                    if command == CREATE:
                        at = (used >> UNIT_BITS) + 1
                        file = open(PATH % "%d.%s" % (at, data.decode()), "wb")  # noqa: SIM115
                        used = at << UNIT_BITS
                    else:
                        order, timer[0] = unpack_from(">BI", data)
                reply = rest
            except (Exception, SystemExit) as error:
                if command == MESSAGE:
                    node.app_failed(error)
        # Only the command's own sender gets the rest, for which its route has room.
        answer = seal(keys[:16], b"A" + tag, state + (reply if tag == state else reply[:1]))
        answer = packet[:END_AT] + bytes((end | ANSWER,)) + packet[ROUTE_AT:end] + answer
        try:
            node.transmit(sender, answer)
        except ValueError:  # anyone can make up a route that leaves no room for it
            return False
        return True

    node.every(LONG_MS, carry_out)
    timer = node.timers[-1]
    if trial_ms:
        timer[0] = clock.ticks_add(clock.ticks_ms(), trial_ms)
        if node.leaf:
            node.stay_awake(trial_ms)
    if sha256 is not None:
        node.on_other = hear
