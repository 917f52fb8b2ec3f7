import socket

import caproto as ca


class RawClient:
    """Speaks Channel Access without a client library's manners, to the test's own IOC."""

    def __init__(self, rig, user="raw", source="127.0.0.1", buffer_bytes=2**20):
        self.prefix, address = rig.prefix, ("127.0.0.1", rig.ca_port)
        self.socket = socket.socket()
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.settimeout(60)
        self.socket.bind((source, 0))
        self.socket.connect(address)
        self.circuit = ca.VirtualCircuit(ca.CLIENT, address, 0)
        self.send(ca.VersionRequest(0, 13), ca.HostNameRequest("localhost"))
        self.send(ca.ClientNameRequest(user))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, *commands):
        self.socket.sendall(b"".join(self.circuit.send(*commands)))

    def expect(self, *kinds):
        while True:
            commands, _ = self.circuit.recv(self.socket.recv(4096))
            for command in commands:
                self.circuit.process_command(command)
            if found := [command for command in commands if isinstance(command, kinds)]:
                return found[0]

    def channel(self, name):
        channel = ca.ClientChannel(self.prefix + name, self.circuit)
        self.send(channel.create())
        self.expect(ca.CreateChanResponse)
        return channel

    def write(self, name, value):
        """Whether it succeeded. It is sent whatever access rights the server announced."""
        self.send(self.channel(name).write([value], ca.ChannelType.DOUBLE, 1, notify=True))
        reply = self.expect(ca.WriteNotifyResponse, ca.ErrorResponse)
        return isinstance(reply, ca.WriteNotifyResponse) and bool(reply.status.success)
