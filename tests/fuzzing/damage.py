"""Damages a file's bytes, in the ways that a bad copy, an editor or another program's bug would."""

import os
import re

CASES = int(os.environ.get("FUZZ_CASES", 30))

_NUMBER = re.compile(rb"-?\d+(\.\d+)?(e-?\d+)?")
_QUOTED = re.compile(rb'"[^"\n]{0,40}"')
_VALUES = b'0 -1 1e308 1e-308 1e999 NaN Infinity 99999999 99999999999999999999 0.5 null true [] {} "" "x" [[1]]'.split()
_WORDS = [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff", b"\0\0\xc0\x7f", b"\0\0\0\x01"]


def damaged(data, random):
    is_text = data.isascii()
    for _ in range(random.choice([1, 1, 2, 4])):
        changes = [_flip_bit, _cut, _drop, _repeat]
        changes += [_replace_number] * 6 + [_replace_string] * 2 if is_text else [_replace_word] * 4 + [_replace_number]
        if data:
            data = random.choice(changes)(data, random)
    return data


def _place(data, random):
    """Headers and directories lie at a file's two ends, so most places are near those."""
    near = min(len(data), 400)
    return random.choice([random.randrange(near), len(data) - 1 - random.randrange(near), random.randrange(len(data))])


def _flip_bit(data, random):
    at = _place(data, random)
    return data[:at] + bytes([data[at] ^ 1 << random.randrange(8)]) + data[at + 1 :]


def _cut(data, random):
    return data[: _place(data, random)]


def _drop(data, random):
    at = _place(data, random)
    return data[:at] + data[at + random.randint(1, 30) :]


def _repeat(data, random):
    at = _place(data, random)
    return data[: at + random.randint(1, 200)] + data[at:]


def _replace_word(data, random):
    at = _place(data, random)
    return data[:at] + random.choice(_WORDS) + data[at + 4 :]


def _replace_number(data, random):
    return _replace_match(_NUMBER, data, random)


def _replace_string(data, random):
    return _replace_match(_QUOTED, data, random)


def _replace_match(pattern, data, random):
    matches = list(pattern.finditer(data))
    if not matches:
        return data
    start, end = random.choice(matches).span()
    return data[:start] + random.choice(_VALUES) + data[end:]
