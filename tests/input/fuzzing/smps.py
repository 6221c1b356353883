"""Damaged SMPS files."""

import json

import tailbound
from input import smps_files
from input.fuzzing.damage import mutated
from input.fuzzing.refusals import answer
from tailbound.smps import from_files

WORDS = [
    *b"RANGES OBJSENSE MAX ROWS RHS ENDATA INDEP NORMAL UNIFORM ADD BL SC ROOT FR MI FX BV".split(),
    *b"N E G X S COST ROOM HELD DEMAND 'MARKER' 'INTORG' $ * 0 -1 1e29 1e-300 1e400 nan".split(),
    b"",
    b"\n",
    b"\n ",
]


def reworded(rng, content):
    lines = [line.split(b" ") for line in content.split(b"\n")]
    line = rng.choice(lines)
    match rng.randrange(4):
        case 0:
            lines.remove(line)
        case 1:
            lines.insert(rng.randrange(len(lines)), list(line))
        case _:
            line[rng.choice([k for k, word in enumerate(line) if word] or [0])] = rng.choice(WORDS)
    return b"\n".join(map(b" ".join, lines))


def smps(rng):
    """A refusal names its file and line. What is read can be solved, or is refused as a problem."""
    stoch = rng.choice([smps_files.INDEP, smps_files.BLOCKS, smps_files.SCENARIOS])
    files = smps_files.files(stoch=stoch)
    for name in rng.choices(list(files), k=rng.randint(1, 3)):
        files[name] = rng.choice([reworded, reworded, mutated])(rng, files[name])
    try:
        problem = from_files(files)
    except tailbound.InvalidInput as error:
        assert error.errors[0].path in files and error.errors[0].line >= 1
        assert len(str(error).encode()) < 1000
        return False
    json.dumps(problem, allow_nan=False)
    try:
        return answer(tailbound.solve, problem, workers=1, time_limit=5) is not None
    except tailbound.NumericalError:
        return False
