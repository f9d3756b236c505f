from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Hidden(_message.Message):
    __slots__ = ("site", "family", "label")
    SITE_FIELD_NUMBER: _ClassVar[int]
    FAMILY_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    site: str
    family: str
    label: str
    def __init__(self, site: _Optional[str] = ..., family: _Optional[str] = ..., label: _Optional[str] = ...) -> None: ...

class Roster(_message.Message):
    __slots__ = ("excluded", "withheld", "hidden")
    EXCLUDED_FIELD_NUMBER: _ClassVar[int]
    WITHHELD_FIELD_NUMBER: _ClassVar[int]
    HIDDEN_FIELD_NUMBER: _ClassVar[int]
    excluded: _containers.RepeatedScalarFieldContainer[str]
    withheld: _containers.RepeatedScalarFieldContainer[str]
    hidden: _containers.RepeatedCompositeFieldContainer[Hidden]
    def __init__(self, excluded: _Optional[_Iterable[str]] = ..., withheld: _Optional[_Iterable[str]] = ..., hidden: _Optional[_Iterable[_Union[Hidden, _Mapping]]] = ...) -> None: ...

class MaskKey(_message.Message):
    __slots__ = ("site", "signed_key")
    SITE_FIELD_NUMBER: _ClassVar[int]
    SIGNED_KEY_FIELD_NUMBER: _ClassVar[int]
    site: str
    signed_key: bytes
    def __init__(self, site: _Optional[str] = ..., signed_key: _Optional[bytes] = ...) -> None: ...

class Ask(_message.Message):
    __slots__ = ("step", "numbers")
    STEP_FIELD_NUMBER: _ClassVar[int]
    NUMBERS_FIELD_NUMBER: _ClassVar[int]
    step: str
    numbers: bytes
    def __init__(self, step: _Optional[str] = ..., numbers: _Optional[bytes] = ...) -> None: ...

class Request(_message.Message):
    __slots__ = ("version", "plan_digest", "round", "roster", "keys", "scales", "asks")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    PLAN_DIGEST_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    ROSTER_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    SCALES_FIELD_NUMBER: _ClassVar[int]
    ASKS_FIELD_NUMBER: _ClassVar[int]
    version: int
    plan_digest: bytes
    round: int
    roster: Roster
    keys: _containers.RepeatedCompositeFieldContainer[MaskKey]
    scales: bytes
    asks: _containers.RepeatedCompositeFieldContainer[Ask]
    def __init__(self, version: _Optional[int] = ..., plan_digest: _Optional[bytes] = ..., round: _Optional[int] = ..., roster: _Optional[_Union[Roster, _Mapping]] = ..., keys: _Optional[_Iterable[_Union[MaskKey, _Mapping]]] = ..., scales: _Optional[bytes] = ..., asks: _Optional[_Iterable[_Union[Ask, _Mapping]]] = ...) -> None: ...

class Refusal(_message.Message):
    __slots__ = ("step", "rule", "variables")
    STEP_FIELD_NUMBER: _ClassVar[int]
    RULE_FIELD_NUMBER: _ClassVar[int]
    VARIABLES_FIELD_NUMBER: _ClassVar[int]
    step: str
    rule: str
    variables: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, step: _Optional[str] = ..., rule: _Optional[str] = ..., variables: _Optional[_Iterable[str]] = ...) -> None: ...

class Share(_message.Message):
    __slots__ = ("ask", "label", "ring")
    ASK_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    RING_FIELD_NUMBER: _ClassVar[int]
    ask: int
    label: str
    ring: bytes
    def __init__(self, ask: _Optional[int] = ..., label: _Optional[str] = ..., ring: _Optional[bytes] = ...) -> None: ...

class Reply(_message.Message):
    __slots__ = ("version", "site", "request_digest", "signed_key", "refusals", "hidden", "shares")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    SITE_FIELD_NUMBER: _ClassVar[int]
    REQUEST_DIGEST_FIELD_NUMBER: _ClassVar[int]
    SIGNED_KEY_FIELD_NUMBER: _ClassVar[int]
    REFUSALS_FIELD_NUMBER: _ClassVar[int]
    HIDDEN_FIELD_NUMBER: _ClassVar[int]
    SHARES_FIELD_NUMBER: _ClassVar[int]
    version: int
    site: str
    request_digest: bytes
    signed_key: bytes
    refusals: _containers.RepeatedCompositeFieldContainer[Refusal]
    hidden: _containers.RepeatedCompositeFieldContainer[Hidden]
    shares: _containers.RepeatedCompositeFieldContainer[Share]
    def __init__(self, version: _Optional[int] = ..., site: _Optional[str] = ..., request_digest: _Optional[bytes] = ..., signed_key: _Optional[bytes] = ..., refusals: _Optional[_Iterable[_Union[Refusal, _Mapping]]] = ..., hidden: _Optional[_Iterable[_Union[Hidden, _Mapping]]] = ..., shares: _Optional[_Iterable[_Union[Share, _Mapping]]] = ...) -> None: ...
