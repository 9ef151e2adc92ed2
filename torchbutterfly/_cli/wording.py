"""What tells a text from a column's name, a number, a file's name or a label."""

import re
from collections.abc import Iterable

# The usual names of the columns that hold a pair of texts, the likeliest first, or one text.
USUAL = [
    names.split()
    for names in (
        *("text text_pair", "sentence1 sentence2", "sentence_1 sentence_2", "text1 text2"),
        *("text_a text_b", "sentence_a sentence_b", "premise hypothesis", "question1 question2"),
        *("question context", "question sentence", "question passage", "query passage"),
        *("query document", "query text", "query positive", "anchor positive"),
        *("text", "sentence", "content", "messages", "conversations", "prompt"),
    )
]
# In scripts that have no spaces, two characters count as a word.
_UNSPACED = re.compile("[\u0e00-\u109f\u1780-\u17ff\u3040-\u9fff]{1,2}")


def _words(cell: str) -> list[str]:
    return [word for word in _UNSPACED.sub(" x ", cell).split() if any(map(str.isalpha, word))]


def words_in(cell: str) -> int:
    """An identifier, an address or a file's name has none."""
    words = _words(cell)
    return 0 if len(words) == 1 and re.search(r"[\d_/\\]|\.\w", words[0]) else len(words)


def is_name(cell: str) -> bool:
    return not cell or 0 < len(_words(cell[:200])) <= 3


def is_usual(row: Iterable[str]) -> bool:
    cells = {cell.strip().lower() for cell in row}
    return any(map(cells.issuperset, USUAL))
