"""One small matrix, in each text format."""

MATRIX = [[1.5, 0, -2, 0], [1, 2, 0, 0], [0, 0.25, 1000, 4]]

MPS = """\
NAME          TINY
ROWS
 N  COST
 E  FIRST
 L  SECOND
COLUMNS
    X1        COST               1.5   FIRST               1.
    X2        FIRST               2.   SECOND             .25
    X3        COST               -2.   SECOND            1e+3
    X4        SECOND              4.
RHS
    B         FIRST               7.
ENDATA
"""

MTX = """\
%%MatrixMarket matrix coordinate real general
3 4 7
1 1 1.5
1 3 -2
2 1 +1
2 2 2.0
3 2 .25
3 3 1e+3
3 4 4
"""
