"""The sources that a methods paragraph may cite, as `[@key]`."""

import re

REFERENCES = {
    "robertson2021": "Robertson, Steingrimsson, Joyce, Stuart and Dahabreh (2021). "
    "Center-specific causal inference with multicenter trials.",
    "steingrimsson2023": "Steingrimsson, Barker, Bie and Dahabreh (2023). "
    "Systematically missing data in causally interpretable meta-analysis.",
    "dahabreh2022": "Dahabreh, Robins, Haneuse, Robertson, Steingrimsson and Hernán (2022). Global sensitivity "
    "analysis for studies extending inferences from a randomized trial to a target population.",
    "lu2021": "Lu, Ben-Michael, Feller and Miratrix (2021). Is it who you are or where you are?",
    "shen": "Shen, Geleijnse and Kaptein. RCTrep.",
}
_CITATION = re.compile(r"\[@(" + "|".join(REFERENCES) + r")\]")


def cite(paragraphs: list[str]) -> tuple[list[str], list[str]]:
    """The paragraphs with numbers in place of keys, and the references in order of first citation."""
    keys = list(dict.fromkeys(key for text in paragraphs for key in _CITATION.findall(text)))
    numbered = [_CITATION.sub(lambda found: f"[{keys.index(found[1]) + 1}]", text) for text in paragraphs]
    return numbered, [REFERENCES[key] for key in keys]
