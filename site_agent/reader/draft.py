"""Drafting a study file from a sample export.

The draft is meant to be passed round, so it quotes names of columns and categories only: no range, and nothing from a
column that looks like an identifier or free text.
"""

import re
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path

import tomli_w

from protocol.errors import DataError, InputError, near_miss
from protocol.plan import parse_study
from protocol.variables import MAX_LEVELS
from site_agent.reader.cells import key_of, quoted
from site_agent.reader.profiles import Profile, profile_table
from site_agent.reader.settings import ReaderSettings, toml_key
from site_agent.reader.sources import open_table

_MAX_DRAFTED_LEVELS = 12
_MAX_MISSING_SHARE = 0.2
_USUAL_NAMES = {
    "--treatment": ("treatment", "arm", "trt", "treat", "rx", "allocation"),
    "--outcome": ("outcome", "event", "y"),
    "--site-column": ("site", "center", "centre", "hospital", "siteid", "site_id", "redcap_data_access_group"),
}
_IDENTIFYING = {"id", "mrn", "ssn", "nhs", "usubjid", "subjid", "patid", "name", "surname", "address", "email", "dob"}
_IDENTIFYING |= {"phone", "telephone", "zip", "postcode"}
_CONTROL = re.compile(r"placebo|control|usual|standard|sham|none|^no\b|^no_", re.IGNORECASE)


def draft_study(
    sample: Path,
    treatment: str | None = None,
    outcome: str | None = None,
    site_column: str | None = None,
    settings: ReaderSettings | None = None,
) -> tuple[str, str | None]:
    """The text of a valid study file, and the sample's site column. A column not named is sought by its usual names."""
    settings = settings or ReaderSettings()
    if settings.columns:
        raise InputError("A draft uses the sample's own names and codes. Take [columns] out of the settings for it.")
    given = {"--treatment": treatment, "--outcome": outcome, "--site-column": site_column}
    with open_table(sample, settings, {key_of(name) for name in given.values() if name}, "The sample") as table:
        arm_at, outcome_at, site_at = (_find(table.header, flag, name) for flag, name in given.items())
        if arm_at is None or outcome_at is None:
            flags = [flag for flag, at in zip(given, (arm_at, outcome_at), strict=False) if at is None]
            names = ", ".join(map(quoted, table.header[:40])) + ", ..." * (len(table.header) > 40)
            raise InputError(f"Name a column with {' and with '.join(flags)}. {table.origin} has {names}.")
        if len({arm_at, outcome_at, site_at}) < 3:
            raise InputError("The treatment, the outcome and the site must be different columns.")
        profiles, size = profile_table(table, settings, site_at)
    if not size:
        raise DataError(f"{sample} has a header but no rows. A draft needs a sample with every level in it.")

    arm, site = profiles[arm_at], None if site_at is None else profiles[site_at]
    keys = [key_of(profile.name) for profile in profiles]
    lines, covariates = [], []
    for at, profile in enumerate(profiles):
        if at not in (arm_at, outcome_at, site_at) and keys[at]:
            asked = _rows_asked(profile, arm, site) if site else size
            reason = "its header is used twice" if keys.count(keys[at]) > 1 else _why_not(profile, asked, settings)
            covariates += [] if reason else [profile]
            lines.append(f"# Left out {quoted(profile.name)}: {reason}." if reason else _covariate(profile))
    text = "\n".join(
        [
            "# A draft: check every line, and what it quotes from the sample, before you pass it on.",
            f"name = {_text('Effect of ' + arm.name + ' on ' + profiles[outcome_at].name)}",
            "\n[treatment]",
            *_treatment(arm),
            "\n[outcome]",
            *_outcome(profiles[outcome_at]),
            "\n# Keep only what was known before treatment. A row that is missing any of these is left out.",
            "[covariates]",
            *sorted(lines, key=lambda line: line.startswith("#")),
            "\n[sites]",
            *(_sites(site, arm, covariates) if site else [f"{toml_key(sample.name.split('.')[0] or 'site')} = {{}}"]),
            '\n[analyses.by_site]\nkind = "center"\n',
        ]
    )
    parse_study(tomllib.loads(text), f"The draft from {sample}")
    return text, site.name if site else None


def _find(header: Sequence[str], flag: str, name: str | None) -> int | None:
    wanted = _USUAL_NAMES[flag] if name is None else (key_of(name),)
    found = [at for at, heading in enumerate(header) if key_of(heading) in wanted]
    if len(found) > 1:
        raise InputError(f"{flag} could be {' or '.join(quoted(header[at]) for at in found)}. Name or keep just one.")
    if name is not None and not found:
        printable = [quoted(heading)[1:-1] for heading in header]
        raise InputError(f"{flag}: the sample has no column {quoted(name)}. {near_miss(name, printable)}")
    return found[0] if found else None


def _text(value: str) -> str:
    return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip("\n")


def _list(values: Sequence[str]) -> str:
    return f"[{', '.join(map(_text, values))}]"


def _missing(profile: Profile) -> list[str]:
    return [f"missing = {_list(sorted(profile.missing_words))}"] if profile.missing_words else []


def _treatment(arm: Profile) -> Iterator[str]:
    if not 2 <= len(arm.spellings) <= _MAX_DRAFTED_LEVELS:
        raise DataError(
            f"Column {quoted(arm.name)} does not have from 2 to {_MAX_DRAFTED_LEVELS} different values, so it does not "
            "look like a treatment. Name another with --treatment, or use a sample with every arm in it."
        )
    yield f"column = {_text(arm.name)}"
    levels = sorted(arm.levels, key=lambda level: not _CONTROL.search(level))
    yield f"levels = {_list(levels)}  # the first is the reference arm"
    yield from _missing(arm)


def _outcome(outcome: Profile) -> Iterator[str]:
    yield f"column = {_text(outcome.name)}"
    count = len(outcome.spellings)
    if count == 2:
        yield 'type = "binary"'
        yield f"levels = {_list(outcome.levels)}  # the second is the event"
        yield from _missing(outcome)
    elif count > 2 and outcome.numeric:
        yield 'type = "continuous"  # or "count"'
        if count <= _MAX_DRAFTED_LEVELS:
            yield f'# It has only {count} values. If they are codes, write type = "binary" and sort them into'
            yield "# levels = { no = [...], yes = [...] } and missing = [...]."
    else:
        raise DataError(
            f"Column {quoted(outcome.name)} is neither all numbers nor two levels, so no outcome can be drafted from "
            "it. Name another with --outcome; the study file can then merge a column's values into two levels."
        )


def _rows_asked(profile: Profile, arm: Profile, site: Profile) -> int:
    """The rows of the sites that collected a column, or 0 if none of them has a treatment."""
    collecting = [key for key, count in profile.present_at.items() if count]
    return sum(site.present_at[key] for key in collecting) * any(arm.present_at[key] for key in collecting)


def _why_not(profile: Profile, size: int, settings: ReaderSettings) -> str | None:
    """Why a column is not drafted as a covariate."""
    words = set(re.split(r"[\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", profile.name).casefold()))
    declared_id = key_of(profile.name) == key_of(settings.id_column)
    if declared_id or words & _IDENTIFYING or (profile.consecutive and size > 2):
        return "it looks like an identifier"
    if len(profile.spellings) < 2:
        return "it does not vary"
    if not size:
        return "only a target has it. If it is a survey's weight, stratum or cluster, name it under that site"
    if profile.present < (1 - _MAX_MISSING_SHARE) * size:
        return "it is often missing"
    if profile.numeric or (profile.labelled and len(profile.spellings) <= _MAX_DRAFTED_LEVELS):
        return None
    if len(profile.spellings) > min(_MAX_DRAFTED_LEVELS, profile.present / 2):
        if profile.labelled:
            return "it has many levels"
        return "it mixes numbers and text" if profile.numbers else "it holds dates, free text or many levels"
    return None


def _covariate(profile: Profile) -> str:
    key = toml_key(profile.name)
    if profile.numeric and profile.spellings.keys() != {"0", "1"}:
        # Codes read as measurements fail silently, while measurements read as codes fail aloud.
        few = len(profile.spellings) <= min(6, profile.present / 3)
        if few and all(code.isdecimal() for code in profile.spellings):
            return f'{key} = {_list(profile.levels)}  # or "continuous", if these are not codes'
        return f'{key} = "continuous"'
    if profile.missing_words and not profile.numeric:
        return f"{key} = {{ levels = {_list(profile.levels)}, {_missing(profile)[0]} }}  # unless that is a level"
    return f"{key} = {_list(profile.levels)}"


def _sites(site: Profile, arm: Profile, covariates: Sequence[Profile]) -> Iterator[str]:
    if not 1 <= len(site.spellings) <= min(MAX_LEVELS, site.present / 2):
        raise DataError(f"Column {quoted(site.name)} does not look like sites. Name another with --site-column.")
    keys = {key_of(label): key for key, label in site.labels.items()} | {key: key for key in site.spellings}
    for name in site.levels:
        key = keys[key_of(name)]
        lacks = [covariate.name for covariate in covariates if not covariate.present_at[key]]
        facts = ['role = "target"'] * (not arm.present_at[key]) + [f"lacks = {_list(lacks)}"] * bool(lacks)
        yield f"{toml_key(name)} = " + (f"{{ {', '.join(facts)} }}" if facts else "{}")
