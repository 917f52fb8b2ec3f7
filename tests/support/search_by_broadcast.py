"""In a network namespace of its own: who hears an IOC that is bound to one address? COMMAND..."""

import json
import os
import socket
import subprocess
import sys

import wire_client as wire

assert [name for _, name in socket.if_nameindex() if name != "lo"] == [], "not a fresh namespace"
SETUP = """
link set lo up
link add near type veth peer name far
address add 203.0.113.1/24 broadcast + dev near
address add 192.0.2.1/25 broadcast + dev near
address add 198.51.100.1/24 broadcast + dev far
link set near up
link set far up
"""
subprocess.run(["ip", "-batch", "-"], input=SETUP, text=True, check=True)
environment = {key: value for key, value in os.environ.items() if not key.startswith("EPICS_")}
environment["EPICS_CAS_INTF_ADDR_LIST"] = "192.0.2.1"


def udp(address, port, wait_s):
    each = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    each.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, True)
    each.bind((address, port))
    each.settimeout(wait_s)
    return each


def sender_of_reply(listener):
    try:
        return listener.recvfrom(1024)[1][0]
    except TimeoutError:
        return None


def answer(source, target, wait_s):
    with udp(source, 0, wait_s) as client:
        client.sendto(wire.search("NET:HEARTBEAT"), (target, 5064))
        return sender_of_reply(client)


beacons = udp("192.0.2.127", 5065, 10)
with subprocess.Popen(sys.argv[1:], env=environment, stderr=subprocess.PIPE, text=True) as ioc:
    try:
        next(line for line in ioc.stderr if "serving" in line)
        heard = {
            "direct": answer("192.0.2.1", "192.0.2.1", 10),
            "its network": answer("192.0.2.1", "192.0.2.127", 10),
            "everyone": answer("192.0.2.1", "255.255.255.255", 10),
            "another network": answer("198.51.100.1", "198.51.100.255", 0.5),
            "beacon": sender_of_reply(beacons),
        }
    finally:
        ioc.terminate()
print(json.dumps(heard))
