"""The paper's mixed graph: 150 words, a third each as TF-IDF, as counts and as presence.

    python examples/studies/newsgroups.py DATA

DATA/20news_rec holds the four rec.* groups of 20 Newsgroups: counts.mtx.gz (documents × words),
and vocabulary.txt, stopwords_smart.txt and labels.txt with one entry a line.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import io, sparse

import iggl_dask as ig

if len(sys.argv) != 2:
    sys.exit(__doc__)
started = time.perf_counter()
folder = Path(sys.argv[1]) / "20news_rec"
counts = sparse.csr_array(io.mmread(folder / "counts.mtx.gz"))
vocabulary, stop_words, groups = (
    pd.Index((folder / name).read_text(encoding="utf-8").splitlines())
    for name in ("vocabulary.txt", "stopwords_smart.txt", "labels.txt")
)
lengths = np.maximum(counts.sum(axis=1), 1)
idf = np.log(len(lengths) / np.maximum((counts > 0).sum(axis=0), 1))
tfidf = sparse.csr_array(counts * idf / lengths[:, None])
chosen = np.argsort(-tfidf.sum(axis=0) * ~vocabulary.isin(stop_words), kind="stable")[:150]

views = {"tukey": tfidf, "poisson": counts, "lorenz": counts > 0}
table, losses = {}, {}
for first, (loss, view) in enumerate(views.items()):
    for column in chosen[first::3]:
        table[vocabulary[column]] = view[:, [column]].toarray().ravel()
        losses[vocabulary[column]] = loss
words = pd.DataFrame(table)

# Long posts hold more of every word. As the offset, their length is regressed out of each.
graph = ig.fit(words, losses, offset=np.log(lengths), select="pic")

print(graph)
print(graph.edges.head(20).to_string(index=False))
strongest = graph.edges.head(200)
for label, kind in [("newsgroup", words.groupby(groups).mean().idxmax()), ("data type", losses)]:
    within = strongest["source"].map(kind) == strongest["target"].map(kind)
    print(f"{within.mean():.1%} of the strongest {len(within)} edges lie within a {label}")
print(f"Wall time: {time.perf_counter() - started:.1f} s")
