"""A small problem in SMPS: buy stock X at 3, then sell S ≤ X at 5 and S ≤ demand."""

CORE = """\
* A comment
NAME          STALL
ROWS
 N  COST
 L  ROOM
 L  HELD
 L  DEMAND
COLUMNS
    X         COST      3.0            ROOM      1.0
    X         HELD      -1.0
    S         COST      -5.0           HELD      1.0
    S         DEMAND    1.0
RHS
    RHS       ROOM      100.0          DEMAND    20.0
BOUNDS
 UP BND       X         80.0
ENDATA
"""
TIME = """\
TIME          STALL
PERIODS       IMPLICIT
    X         ROOM                     FIRST
    S         HELD                     SECOND
ENDATA
"""
INDEP = """\
INDEP         DISCRETE
    RHS       DEMAND    10.0           SECOND    0.25
    RHS       DEMAND    30.0           SECOND    0.75
"""
BLOCKS = """\
BLOCKS        DISCRETE
 BL MARKET    SECOND    0.25
    RHS       DEMAND    10.0           HELD      0.0
    S         COST      -5.0
 BL MARKET    SECOND    0.75
    RHS       DEMAND    30.0
"""
SCENARIOS = """\
SCENARIOS     DISCRETE
 SC LOW       ROOT      0.25           SECOND
    RHS       DEMAND    10.0
 SC HIGH      'ROOT'    0.5            SECOND
    RHS       DEMAND    30.0
    X         HELD      -1.0
 SC AGAIN     HIGH      0.25           SECOND
    S         DEMAND    1.0
"""
OPTIMUM = 90 - 5 * 25


def files(core=CORE, time=TIME, stoch=INDEP):
    texts = {"a.cor": core, "a.tim": time, "a.sto": f"STOCH         STALL\n{stoch}ENDATA\n"}
    return {name: text.encode("latin-1") for name, text in texts.items()}
