"""Notes as a reader sees them: apart from the advice on options, which is for the analyst, and without repeats."""

import re
from collections.abc import Iterable
from functools import cache
from typing import Any, get_args

from pydantic import BaseModel

from coordinator.reporting.formats import listing
from protocol.plan.study import Study
from protocol.plan.variables import Level
from protocol.refusals import RULES

_SENTENCE_END = re.compile(r"(?<=[.?])(?<!\bal\.)(?<!\bvs\.) (?=[A-Z`]|[a-z_]+ = )")
_ADVICE = re.compile(r"(Set|Use|Remove|Add|Drop|Merge|Raise|Lower|Try|Choose|Prefer|Declare|Give|Name|Pool|Group|Ask) ")
_TOKEN = re.compile(r"(\s+|[,.:;()])")
# Two warnings are one if this share of the shorter is the same, before and after the one stretch where they differ.
_ALIKE = 0.5


@cache
def _option_names() -> frozenset[str]:
    """The keys of every table that a plan can hold, and the rules."""
    names, kinds = set(RULES), list[Any]([Study, Level])
    for kind in kinds:
        fields = kind.model_fields if isinstance(kind, type) and issubclass(kind, BaseModel) else {}
        names.update(field.alias or name for name, field in fields.items())
        inner = (*get_args(kind), *(field.annotation for field in fields.values()))
        kinds += [one for one in inner if one not in kinds]
    return frozenset(names)


def split_advice(study: Study, text: str) -> tuple[str, str]:
    """What a note found, and what it advises. The first sentence is always a finding, so no warning is ever lost."""
    own = {*study.covariates, *study.outcome_columns, study.treatment.column, *study.sites, *study.analyses}
    options = _option_names() - own

    def named(sentence: str) -> list[str]:
        found = re.findall(r"\b([a-z_]+) = |[`\[]([a-z_]+)[`\]]|\b([a-z]+(?:_[a-z]+)+)\b", sentence)
        return [name for names in found for name in names if name in options]

    finding, advice = list[str](), list[str]()
    for sentence in _SENTENCE_END.split(text):
        fact, _, rest = sentence.partition("; ")
        if named(rest) and not (named(fact) or _ADVICE.match(fact)):
            sentence = f"{fact}."
            advice.append(rest)
        elif finding and (_ADVICE.match(sentence) or (named(sentence) and " = " in sentence)):
            advice.append(sentence)
            continue
        for aside in re.findall(r" \([a-z_, ]+\)", sentence):
            if named(aside):
                sentence = sentence.replace(aside, "")
                advice.append(f"See {aside.strip(' ()')}.")
        for name in named(sentence):
            sentence = re.sub(rf"`?\b{name}\b`?(?! = )", name.replace("_", " "), sentence)
        starts_with_option = sentence.partition(" ")[0] in {name.partition("_")[0] for name in options} - own
        finding.append(sentence[:1].upper() + sentence[1:] if starts_with_option else sentence)
    return " ".join(finding), " ".join(advice)


def _common(one: list[str], other: list[str]) -> int:
    pairs = zip(one, other, strict=False)
    return next((place for place, (a, b) in enumerate(pairs) if a != b), min(len(one), len(other)))


def _as_one(texts: list[str]) -> str | None:
    """Texts that differ in one stretch of names, with those names listed."""
    tokens = [[token for token in _TOKEN.split(text) if token] for text in texts]
    start = min(_common(tokens[0], other) for other in tokens)
    end = min(_common(tokens[0][start:][::-1], other[start:][::-1]) for other in tokens)
    # "the ratio" and "the odds ratio" differ in a stretch that one of them lacks.
    end = max(end - any(start + end == len(one) for one in tokens), 0)
    parts = ["".join(one[start : len(one) - end]) for one in tokens]
    before, after = "".join(tokens[0][:start]), "".join(tokens[0][len(tokens[0]) - end :])
    if len(before + after) < _ALIKE * min(map(len, texts)) or not before:
        return None
    # Only names may be listed: two verdicts or two amounts in one sentence would say neither.
    if not all(part.strip() for part in parts) or any(re.search(r"[.:%()]|\bnot?\b|^−?\d+$", part) for part in parts):
        return None
    if not (":" in before or re.search(r"\b(the|in|at|for|of|arm) $", before, re.IGNORECASE)):
        return None
    return before + ("; ".join(parts) if any("," in part for part in parts) else listing(parts, len(parts))) + after


def merged(texts: Iterable[str]) -> list[str]:
    groups: list[list[str]] = []
    for text in dict.fromkeys(texts):
        if (alike := next((group for group in groups if _as_one([*group, text])), None)) is not None:
            alike.append(text)
        else:
            groups.append([text])
    return [group[0] if len(group) == 1 else str(_as_one(group)) for group in groups]
