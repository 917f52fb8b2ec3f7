"""Reads a stream with Diamond's own client until stdin closes: PORT OUT.npz ID...

It prints the first frame's counter once it is reading.
It runs apart from the tests because cothread and asyncio do not share a process.
"""

import select
import sys

import numpy as np
from fa import falib

server = falib.Server(server="127.0.0.1", port=int(sys.argv[1]))
names = [name for _, name in server.get_fa_ids()]
ids = [0, *map(int, sys.argv[3:])]
decimated = server.subscription([0, 1], decimated=True, timeout=30).read(200)
subscription = server.subscription(ids, timeout=30)
blocks = [subscription.read(1000)]
print(blocks[0][0, 0, 0], flush=True)
while not select.select([sys.stdin], [], [], 0)[0]:
    blocks.append(subscription.read(1000))
blocks += [subscription.read(1000) for _ in range(20)]
np.savez(
    sys.argv[2],
    frames=np.concatenate(blocks),
    decimated=decimated,
    names=names,
    settings=[server.sample_frequency, server.decimation, server.fa_id_count],
)
