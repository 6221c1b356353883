"""Random damage to bytes and to nested values."""

PIECES = [
    *(bytes([sign]) for sign in b",;\t |\n\r\"'#.-+%$()e0\x00\xff\xe9{}[]:&*!?<>\\"),
    *(
        b"\xef\xbb\xbf",
        b"\r\n",
        b"NaN",
        b"1e999",
        b"Total",
        b"Date",
        b"9" * 30,
        b"sep=;\n",
        b"null",
    ),
    *(
        b"<<: ",
        b"- ",
        b"---\n",
        b"!!int ",
        b"\\ud800",
        b"\\U99999999",
        b"%YAML 1.3\n",
        b"&a ",
        b"*a",
    ),
]


ODD_VALUES = [
    None,
    True,
    0,
    -1,
    1,
    2,
    0.5,
    10**12,
    10**400,
    1e308,
    -1e308,
    1e-320,
    float("inf"),
    float("nan"),
]
ODD_VALUES += [
    "",
    "all",
    "x",
    "r",
    "c",
    "v",
    "norm",
    "poisson",
    "t",
    "multivariate_t",
    "\ud800",
    "1e3",
    "é" * 3000,
]
ODD_VALUES += [
    [],
    {},
    [[]],
    [1],
    [1, 2],
    [1, 2, 3],
    [None],
    ["s"],
    [1, [2]],
    [[1, 2], [2, 1]],
    [[[1]]],
    {"file": "a"},
]
ODD_KEYS = [
    "size",
    "like",
    "sum",
    "max_norm",
    "start",
    "df",
    "loc",
    "mu",
    "shape",
    "maximize",
    "x",
    "cvar",
    "a b",
    "\ud800",
    "",
]


def mutated(rng, content):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5, 20])):
        at = rng.randrange(len(content) + 1)
        source = rng.randrange(len(content) + 1)
        new = rng.choice([b"", rng.choice(PIECES), rng.randbytes(1), content[source : source + 30]])
        content[at : at + rng.choice([0, len(new), len(new), 1, 20])] = new
    return bytes(content)


def changed(rng, value):
    """A copy with one part replaced, removed or added."""
    if not isinstance(value, dict | list) or not value or rng.random() < 0.1:
        return rng.choice(ODD_VALUES)
    value = value.copy()
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.07:
        del value[key]
    elif isinstance(value, dict) and rng.random() < 0.1:
        value[rng.choice(ODD_KEYS)] = rng.choice(ODD_VALUES)
    else:
        value[key] = changed(rng, value[key])
    return value
