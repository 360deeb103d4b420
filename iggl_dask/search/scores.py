"""The information criteria, from a deviance and a number of edges."""

import math

# The paper gives PIC's form without constants. These chose well on simulated graphs.
_PIC_DF = 1.0
_PIC_INFLATION = 0.9


def pic(deviance: float, n_edges: int, m: int) -> float:
    df = 2 * n_edges
    inflation = df * math.log(math.e * m * (m - 1) / df) if df else 0.0
    return deviance + _PIC_DF * df + _PIC_INFLATION * inflation


def ebic(deviance: float, n_edges: int, m: int, n: float, gamma: float) -> float:
    return deviance + n_edges * (math.log(n) + 4 * gamma * math.log(m))
