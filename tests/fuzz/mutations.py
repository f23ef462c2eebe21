"""Ways in which a file gets damaged. Each takes its bytes and a random generator."""

import re

_WORDS = (
    *b"0 -0 1 -1 2 7 1000 1001 65536 999999 2147483648 99999999999999999999 0.5 -2.5 1e-9 1e-320 1e9 1e29".split(),
    *b"-1e29 1e308 1e999 NaN Infinity ****** 1.5D+300 1.0-400 1,5 1/3 3*1 . - e true null bohr end [] {} *a &a".split(),
    *(b"", b"\n", b"#", b"'", b'"', b"<", b":", b"\0", b"\xff", "²".encode(), "٣".encode(), b"9" * 5000),
)
_RUNS = (b"1", b" ", b"\n", b"1.11111", b".", b"-1", b"1e", b"[", b"{a: ", b"- ", b"<a>", b"'", b"(", b"1,", b"|", b"*")
_WORD = re.compile(rb"[\w.+-]+")
_NUMBER = re.compile(rb"-?\d+\.?\d*(?:[eE][+-]?\d+)?")


def _place(data, rng):
    """Headers are short and decide the most, so the start of a file gets half of the attention."""
    return rng.randrange(1 + (min(len(data), 400) if rng.random() < 0.5 else len(data)))


def _replace(pattern, data, rng):
    found = pattern.search(data, _place(data, rng)) or pattern.search(data)
    return data[: found.start()] + rng.choice(_WORDS) + data[found.end() :] if found else data


def replace_word(data, rng):
    return _replace(_WORD, data, rng)


def replace_number(data, rng):
    return _replace(_NUMBER, data, rng)


def replace_everywhere(data, rng):
    found = _WORD.search(data, _place(data, rng))
    return data.replace(found[0], rng.choice(_WORDS)[:30]) if found else data


def truncate(data, rng):
    return data[: _place(data, rng)]


def overwrite_bytes(data, rng):
    start = _place(data, rng)
    new = rng.choice([rng.randbytes(1), rng.randbytes(8), b"\xff" * 8, b"\xff\xff\xff\x7f", bytes(4)])
    return data[:start] + new + data[start + len(new) :]


def edit_lines(data, rng):
    lines, start = data.split(b"\n"), data.count(b"\n", 0, _place(data, rng))
    end = start + rng.choice([1, 1, 2, 17])
    chosen = lines[start:end]
    lines[start:end] = rng.choice([[], 2 * chosen, chosen[::-1], [b" ".join(chosen)], [rng.choice(lines)]])
    return b"\n".join(lines)


def insert_run(data, rng):
    """Long repetitions show a search that takes quadratic time, and nesting without a limit."""
    start = _place(data, rng)
    unit = rng.choice(_RUNS) if rng.random() < 0.5 else data[start : start + rng.randrange(1, 30)] or b" "
    return data[:start] + unit * (rng.choice([300, 200_000]) // len(unit)) + rng.choice([b"", b"x"]) + data[start:]


def reencode(data, rng):
    return data.decode("latin-1").encode(rng.choice(["utf-16", "utf-16-be", "utf-32", "utf-8-sig"]))


_WEIGHTS = {
    replace_number: 8,
    replace_word: 4,
    replace_everywhere: 2,
    truncate: 2,
    overwrite_bytes: 3,
    edit_lines: 4,
    insert_run: 1,
    reencode: 0.3,
}


def mutate(data, rng):
    for mutation in rng.choices(list(_WEIGHTS), list(_WEIGHTS.values()), k=rng.choice([1, 1, 1, 2, 3])):
        data = mutation(data, rng)
    return data
