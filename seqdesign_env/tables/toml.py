"""Reads TOML. Keys with very many dotted parts are refused first, as they stall the parser."""

import re
import tomllib
from typing import Any

MAX_KEY_PARTS = 32

_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)'''
    r"""|'''.*?(?:'{3,5}|\Z)|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'?|#[^\n]*""",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[^.,=\n\[\]{{}}]*+){{{MAX_KEY_PARTS}}}")


def parse_toml(text: str) -> dict[str, Any]:
    """The settings in this text, whatever its line endings."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    bare = _TEXT_OR_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
    if long_key := _LONG_KEY.search(bare):
        line = bare.count("\n", 0, long_key.start()) + 1
        raise ValueError(
            f"line {line}: a key passes the limit of {MAX_KEY_PARTS} dotted parts; shorten it"
        )
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("lists or tables are nested far too deeply; flatten them") from None
    except tomllib.TOMLDecodeError as error:
        hint = "; put a Windows path in 'single quotes'" if "\\" in text else ""
        raise ValueError(f"not valid TOML: {error}{hint}") from None
