"""Telling a plain condition from any other SQL, without running or even parsing it.

Spark SQL can call Java and read any table, so a condition that came with a saved model runs only if it is plain. A
plain condition compares the row's own columns and constants. It has no subquery, comment, escape or variable, and no
function but a few on text.
"""

import re

_TOKENS = {
    # The first pattern that matches gives a token its kind.
    "v": r"""(?:(?:date|timestamp)\s*)?'[^'\\]*'|"[^"\\]*"|`(?:[^`]|``)+`""",
    "f": r"(?:lower|upper|trim|length|abs|coalesce|startswith|endswith|contains)(?=\s*\()",
    "o": r"(?:and|or|not|in|is|i?like|between)\b|[-+*/%=<>!,.]",
    "x": r"(?:select|from|table|values|with|map|reduce)\b",
    "w": r"\w+",
    "l": r"\(",
    "r": r"\)",
    "s": r"\s+",
}
_TOKEN = re.compile("|".join(f"(?P<{kind}>{pattern})" for kind, pattern in _TOKENS.items()), re.IGNORECASE | re.ASCII)


def is_plain(condition: str) -> bool:
    if "${" in condition:  # Spark puts the environment's variables even into quoted text.
        return False
    tokens = list(_TOKEN.finditer(condition))
    if sum(len(token[0]) for token in tokens) != len(condition):
        return False
    outside_quotes = "".join("?" if token.lastgroup == "v" else token[0] for token in tokens)
    kinds = "".join(token.lastgroup or "" for token in tokens).replace("s", "").replace("w", "v")
    has_comment = re.search(r"--|/\*|\*/", outside_quotes)
    # A value or a closing bracket that no operator follows starts a call or a clause. So does a name like schema.lower.
    has_call = re.search(r"x|[vr][vfl]", kinds) or re.search(r"\.\s*(?:\w+\s*)?\(", outside_quotes)
    return not (has_comment or has_call)
