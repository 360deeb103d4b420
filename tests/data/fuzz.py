"""Mutation fuzzing of our own parsers: `python -m tests.data.fuzz SECONDS_EACH [FIRST_SEED]`.

A mutated file must be read, or refused by a message of ours. A finding is any other exception,
also one that the reader's catch-all turned into "cannot read".
"""

import io
import random
import sys
import tempfile
import time
from itertools import count
from pathlib import Path

import numpy as np
from scipy import sparse

from iggl_dask.data.opening import describe
from iggl_dask.errors import IgglError


def _saved(save, matrix):
    content = io.BytesIO()
    save(content, matrix)
    return content.getvalue()


_MM = b"%%MatrixMarket matrix "
_EYE = sparse.csr_array(np.eye(3))
SAMPLES = {
    "mtx": [
        _MM + b"coordinate real general\n%c\n3 4 4\n1 1 1.5\n3 4 2\n2 2 -1e3\n1 1 7\n",
        _MM + b"coordinate pattern symmetric\n3 3 2\n2 1\n3 3\n",
        _MM + b"array integer skew-symmetric\n3 3\n1\n2\n3\n",
    ],
    "uci": [b"3\n4\n4\n1 1 1\n3 4 2\n2 2 9\n1 2 7\n"],
    "ldac": [b"2 0:1 3:2\n0\n3 1:1 2:5 4:1\n1 2:2\n"],
    "svmlight": [b"# c\n-1 qid:1 1:0.5 3:2 # d\n1,2 2:1e-3\n+1\n7 4:1\n"],
    "csv": [
        b'Title\n\n,a,b,g\n0,1.5,NA,yes\n1,2,3,no\n2,,4,"no"\n3,5,6,yes\n',
        b'id;a;g\r\nx;1,5;"u\nv"\r\ny;2,25;w\r\nz;1.234,5;w\r\n',
        b"101 202 303\n1 2 3\n4 5 6\n7 8 9\n1 0 1\n2 2 2\n3 1 0\n",
        "doc\tterm\tcount\n1\tna\t2\n2\té\t1\n2\tna\t4\n".encode("utf-16"),
    ],
    "numpy": [
        _saved(np.save, np.eye(3)),
        *(
            _saved(
                lambda file, x: sparse.save_npz(file, x, compressed=False), _EYE.asformat(layout)
            )
            for layout in ("csr", "coo")
        ),
    ],
}
TOKENS = [
    *(bytes([byte]) for byte in b'\n\n\r\t ,,;:"#%-.019e\0\xff\x0b\x0c\x1c'),
    *b"999999999999 99999999999999999999 2147483648 9999999 nan inf 1e999 NA \xef\xbb\xbf".split(),
]


def mutated(parser, seed):
    rng = random.Random(seed)
    content = bytearray(rng.choice(SAMPLES[parser]))
    for _ in range(rng.randint(1, 4)):
        at, other = rng.randint(0, len(content)), rng.randint(0, len(content))
        end = len(content) if rng.random() < 0.05 else at + rng.choice([0, 0, 1, 1, 5])
        content[at:end] = rng.choice([b"", content[other : other + 9], *rng.sample(TOKENS, 3)])
    return bytes(content)


def finding(parser, seed, folder):
    """What went wrong with one mutated file, or None."""
    (path := folder / "fuzzed").write_bytes(mutated(parser, seed))
    try:
        describe(path)
    except IgglError as error:
        # NumPy and zipfile have errors of their own for damaged headers.
        if error.__cause__ and (parser != "numpy" or isinstance(error.__cause__, MemoryError)):
            return repr(error.__cause__)
    return None


def main(seconds, first_seed=0):
    import resource
    import signal
    import warnings

    warnings.simplefilter("error", RuntimeWarning)
    resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30, 3 * 2**30))
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder:
        for parser in SAMPLES:
            deadline, seen = time.monotonic() + seconds, set()
            for seed in count(first_seed):
                signal.alarm(10)
                try:
                    found = finding(parser, seed, Path(folder))
                except KeyboardInterrupt:
                    found = "took over 10 seconds"
                if found and found[:30] not in seen:
                    seen.add(found[:30])
                    print(parser, seed, found, mutated(parser, seed))
                if time.monotonic() > deadline:
                    break
            print(f"{parser}: {seed - first_seed + 1} files, {len(seen)} kinds of finding")
    signal.alarm(0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
