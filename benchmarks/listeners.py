"""Twenty clients that each monitor the named PVs: PORT PREFIX NAME..."""

import select
import sys
from types import SimpleNamespace

import caproto as ca
from raw_client import RawClient

ioc = SimpleNamespace(ca_port=int(sys.argv[1]), prefix=sys.argv[2])
clients = [RawClient(ioc) for _ in range(20)]
for client in clients:
    channels = [client.channel(name) for name in sys.argv[3:]]
    client.send(*(c.subscribe(ca.field_types["time"][c.native_data_type]) for c in channels))
print("listening", flush=True)
while True:
    for ready in select.select([client.socket for client in clients], [], [])[0]:
        if not ready.recv(2**20):
            sys.exit("the IOC closed a connection")
