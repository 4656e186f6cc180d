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

CSV = """\
1.5,0,-2,0
1,2,0,0
0,0.25,1000,4
"""

LP = """\
Minimize
 cost: 1.5 x1 + 0 x2 - 2 x3
Subject To
 first: x1 + 2 x2 = 7
 second: 0.25 x2 + 1000 x3 + 4 x4 <= 0
End
"""
