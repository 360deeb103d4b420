"""The paper's TDT2 study: counts of the 200 commonest words, with λ chosen by PIC.

    python examples/studies/tdt2.py DATA

DATA/tdt2/TDT2.mat is the subset of Cai, He and Han. It has no vocabulary, so a word is shown as
its column, with the topic in which it is most frequent.
"""

import sys
import time
from pathlib import Path

import pandas as pd
from scipy import io, sparse

import iggl_dask as ig

if len(sys.argv) != 2:
    sys.exit(__doc__)
started = time.perf_counter()
corpus = io.loadmat(Path(sys.argv[1]) / "tdt2" / "TDT2.mat")
counts, topics = sparse.csr_array(corpus["fea"]), corpus["gnd"].ravel()

graph = ig.fit(counts, "poisson", top=200, select="pic")

words = pd.DataFrame(counts[:, [int(name) for name in graph.names]].toarray(), columns=graph.names)
topic = words.groupby(topics).mean().idxmax()
edges = graph.edges.assign(
    source_topic=graph.edges["source"].map(topic), target_topic=graph.edges["target"].map(topic)
)
print(graph)
print(edges.head(10).to_string(index=False))
within = (edges["source_topic"] == edges["target_topic"]).head(200)
sizes = topic.value_counts()
chance = (sizes * (sizes - 1)).sum() / (len(topic) * (len(topic) - 1))
print(
    f"{within.mean():.1%} of the strongest 200 edges lie within a topic (by chance: {chance:.1%})"
)
print(f"Wall time: {time.perf_counter() - started:.1f} s")
