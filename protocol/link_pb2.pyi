from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Standing(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    UNKNOWN: _ClassVar[Standing]
    APPROVED: _ClassVar[Standing]
    UNDECIDED: _ClassVar[Standing]
    DECLINED: _ClassVar[Standing]
    DATA_CHANGED: _ClassVar[Standing]
    DATA_UNREADABLE: _ClassVar[Standing]
    CANNOT_RECORD: _ClassVar[Standing]
    OTHER_VERSION: _ClassVar[Standing]
    PLAN_UNREADABLE: _ClassVar[Standing]
    BAD_ENVELOPE: _ClassVar[Standing]
    FAILED: _ClassVar[Standing]
    TOO_LARGE: _ClassVar[Standing]
    EXPIRED: _ClassVar[Standing]
    CLOSED: _ClassVar[Standing]
UNKNOWN: Standing
APPROVED: Standing
UNDECIDED: Standing
DECLINED: Standing
DATA_CHANGED: Standing
DATA_UNREADABLE: Standing
CANNOT_RECORD: Standing
OTHER_VERSION: Standing
PLAN_UNREADABLE: Standing
BAD_ENVELOPE: Standing
FAILED: Standing
TOO_LARGE: Standing
EXPIRED: Standing
CLOSED: Standing

class Hello(_message.Message):
    __slots__ = ("site", "wire_version", "product_version")
    SITE_FIELD_NUMBER: _ClassVar[int]
    WIRE_VERSION_FIELD_NUMBER: _ClassVar[int]
    PRODUCT_VERSION_FIELD_NUMBER: _ClassVar[int]
    site: str
    wire_version: int
    product_version: str
    def __init__(self, site: _Optional[str] = ..., wire_version: _Optional[int] = ..., product_version: _Optional[str] = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Parcel(_message.Message):
    __slots__ = ("name", "content")
    NAME_FIELD_NUMBER: _ClassVar[int]
    CONTENT_FIELD_NUMBER: _ClassVar[int]
    name: str
    content: bytes
    def __init__(self, name: _Optional[str] = ..., content: _Optional[bytes] = ...) -> None: ...

class FromSite(_message.Message):
    __slots__ = ("hello", "reply")
    HELLO_FIELD_NUMBER: _ClassVar[int]
    REPLY_FIELD_NUMBER: _ClassVar[int]
    hello: Hello
    reply: Parcel
    def __init__(self, hello: _Optional[_Union[Hello, _Mapping]] = ..., reply: _Optional[_Union[Parcel, _Mapping]] = ...) -> None: ...

class ToSite(_message.Message):
    __slots__ = ("welcome", "request")
    WELCOME_FIELD_NUMBER: _ClassVar[int]
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    welcome: Welcome
    request: Parcel
    def __init__(self, welcome: _Optional[_Union[Welcome, _Mapping]] = ..., request: _Optional[_Union[Parcel, _Mapping]] = ...) -> None: ...

class Post(_message.Message):
    __slots__ = ("hello", "parcels")
    HELLO_FIELD_NUMBER: _ClassVar[int]
    PARCELS_FIELD_NUMBER: _ClassVar[int]
    hello: Hello
    parcels: _containers.RepeatedCompositeFieldContainer[Parcel]
    def __init__(self, hello: _Optional[_Union[Hello, _Mapping]] = ..., parcels: _Optional[_Iterable[_Union[Parcel, _Mapping]]] = ...) -> None: ...

class Certificate(_message.Message):
    __slots__ = ("site", "pem")
    SITE_FIELD_NUMBER: _ClassVar[int]
    PEM_FIELD_NUMBER: _ClassVar[int]
    site: str
    pem: bytes
    def __init__(self, site: _Optional[str] = ..., pem: _Optional[bytes] = ...) -> None: ...

class Application(_message.Message):
    __slots__ = ("hello", "federation", "identity", "signing_request")
    HELLO_FIELD_NUMBER: _ClassVar[int]
    FEDERATION_FIELD_NUMBER: _ClassVar[int]
    IDENTITY_FIELD_NUMBER: _ClassVar[int]
    SIGNING_REQUEST_FIELD_NUMBER: _ClassVar[int]
    hello: Hello
    federation: bytes
    identity: bytes
    signing_request: bytes
    def __init__(self, hello: _Optional[_Union[Hello, _Mapping]] = ..., federation: _Optional[bytes] = ..., identity: _Optional[bytes] = ..., signing_request: _Optional[bytes] = ...) -> None: ...

class Enrolment(_message.Message):
    __slots__ = ("format", "application", "signature", "proof")
    FORMAT_FIELD_NUMBER: _ClassVar[int]
    APPLICATION_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    PROOF_FIELD_NUMBER: _ClassVar[int]
    format: int
    application: bytes
    signature: bytes
    proof: bytes
    def __init__(self, format: _Optional[int] = ..., application: _Optional[bytes] = ..., signature: _Optional[bytes] = ..., proof: _Optional[bytes] = ...) -> None: ...

class Envelope(_message.Message):
    __slots__ = ("format", "question", "answer", "signature")
    FORMAT_FIELD_NUMBER: _ClassVar[int]
    QUESTION_FIELD_NUMBER: _ClassVar[int]
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    format: int
    question: bytes
    answer: bytes
    signature: bytes
    def __init__(self, format: _Optional[int] = ..., question: _Optional[bytes] = ..., answer: _Optional[bytes] = ..., signature: _Optional[bytes] = ...) -> None: ...

class Member(_message.Message):
    __slots__ = ("site", "identity")
    SITE_FIELD_NUMBER: _ClassVar[int]
    IDENTITY_FIELD_NUMBER: _ClassVar[int]
    site: str
    identity: bytes
    def __init__(self, site: _Optional[str] = ..., identity: _Optional[bytes] = ...) -> None: ...

class Proposal(_message.Message):
    __slots__ = ("plan", "roster", "nonce", "proposed", "label", "amends")
    PLAN_FIELD_NUMBER: _ClassVar[int]
    ROSTER_FIELD_NUMBER: _ClassVar[int]
    NONCE_FIELD_NUMBER: _ClassVar[int]
    PROPOSED_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    AMENDS_FIELD_NUMBER: _ClassVar[int]
    plan: str
    roster: _containers.RepeatedCompositeFieldContainer[Member]
    nonce: bytes
    proposed: str
    label: str
    amends: bytes
    def __init__(self, plan: _Optional[str] = ..., roster: _Optional[_Iterable[_Union[Member, _Mapping]]] = ..., nonce: _Optional[bytes] = ..., proposed: _Optional[str] = ..., label: _Optional[str] = ..., amends: _Optional[bytes] = ...) -> None: ...

class Closure(_message.Message):
    __slots__ = ("date", "finished", "reason")
    DATE_FIELD_NUMBER: _ClassVar[int]
    FINISHED_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    date: str
    finished: bool
    reason: str
    def __init__(self, date: _Optional[str] = ..., finished: bool = ..., reason: _Optional[str] = ...) -> None: ...

class Question(_message.Message):
    __slots__ = ("hello", "federation", "proposal", "request", "round", "results", "closure", "early")
    HELLO_FIELD_NUMBER: _ClassVar[int]
    FEDERATION_FIELD_NUMBER: _ClassVar[int]
    PROPOSAL_FIELD_NUMBER: _ClassVar[int]
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    CLOSURE_FIELD_NUMBER: _ClassVar[int]
    EARLY_FIELD_NUMBER: _ClassVar[int]
    hello: Hello
    federation: bytes
    proposal: bytes
    request: bytes
    round: int
    results: bytes
    closure: Closure
    early: bool
    def __init__(self, hello: _Optional[_Union[Hello, _Mapping]] = ..., federation: _Optional[bytes] = ..., proposal: _Optional[bytes] = ..., request: _Optional[bytes] = ..., round: _Optional[int] = ..., results: _Optional[bytes] = ..., closure: _Optional[_Union[Closure, _Mapping]] = ..., early: bool = ...) -> None: ...

class Answer(_message.Message):
    __slots__ = ("hello", "federation", "proposal_digest", "request_digest", "standing", "reply", "round", "receipt", "approved_until")
    HELLO_FIELD_NUMBER: _ClassVar[int]
    FEDERATION_FIELD_NUMBER: _ClassVar[int]
    PROPOSAL_DIGEST_FIELD_NUMBER: _ClassVar[int]
    REQUEST_DIGEST_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    REPLY_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    RECEIPT_FIELD_NUMBER: _ClassVar[int]
    APPROVED_UNTIL_FIELD_NUMBER: _ClassVar[int]
    hello: Hello
    federation: bytes
    proposal_digest: bytes
    request_digest: bytes
    standing: Standing
    reply: bytes
    round: int
    receipt: str
    approved_until: str
    def __init__(self, hello: _Optional[_Union[Hello, _Mapping]] = ..., federation: _Optional[bytes] = ..., proposal_digest: _Optional[bytes] = ..., request_digest: _Optional[bytes] = ..., standing: _Optional[_Union[Standing, str]] = ..., reply: _Optional[bytes] = ..., round: _Optional[int] = ..., receipt: _Optional[str] = ..., approved_until: _Optional[str] = ...) -> None: ...
