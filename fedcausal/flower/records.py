"""What travels in a Flower message. Only the roll call is Flower's own: the rest is a sealed envelope, as it is."""

from enum import IntEnum
from typing import TypeVar

from flwr.app import ConfigRecord, Message, RecordDict

from fedcausal.flower import FORMAT
from protocol.identity import framed

NODE_SETTING = "fedcausal-site"
ROLL_CALL_PURPOSE = "flower node"
_RECORD = "fedcausal"

Value = TypeVar("Value", bytes, str, int)


class Fault(IntEnum):
    """All that a node says when it cannot give a signed answer."""

    NO_SETTING = 1
    BAD_FOLDER = 2
    OTHER_FORMAT = 3
    FAILED = 4


def pack(**fields: bytes | str | int) -> RecordDict:
    return RecordDict({_RECORD: ConfigRecord({"format": FORMAT, **fields})})


def field(message: Message, name: str, kind: type[Value]) -> Value | None:
    """None unless the message has this field with this type: it may come from any program."""
    record = message.content.config_records.get(_RECORD) if message.has_content() else None
    value = None if record is None else record.get(name)
    return value if isinstance(value, kind) else None


def presence(federation: bytes, challenge: bytes, node: int) -> bytes:
    """What a site signs in the roll call. It names the node, so that another node cannot pass it off as its own."""
    return framed(federation, challenge, str(node))
