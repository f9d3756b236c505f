"""When two spellings of a column, level or site mean the same one."""

import math
import unicodedata

# Zero-width characters go and full-width ones become ASCII. NFKC would go too far: it turns 10² into 102.
_PLAIN_FORMS: dict[int, int | None] = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_PLAIN_FORMS |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}
# What a word processor or spreadsheet puts in place of the quotes and hyphen that were typed.
_AS_TYPED = str.maketrans("‘’“”‐‑–−", "''\"\"----")


def visible(text: str) -> str:
    """Text without padding or the odd characters that pasting and input methods leave behind."""
    return (text if text.isascii() else unicodedata.normalize("NFC", text.translate(_PLAIN_FORMS))).strip()


def spelling_key(spelling: str) -> str:
    """What two spellings of one level share: case, padding and typography aside, and `1`, `1.0` and `TRUE` alike."""
    text = " ".join(visible(spelling).translate(_AS_TYPED).split()).casefold()
    if text in ("true", "false"):
        return "1" if text == "true" else "0"
    try:
        number = float(text)
    except ValueError:
        return text
    if "_" in text or not math.isfinite(number) or abs(number) >= 2**53:
        return text
    return str(int(number)) if number.is_integer() else repr(number)
