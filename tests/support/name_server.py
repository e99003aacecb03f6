"""A DNS server on loopback that gives one address for every name."""

from dnslib import QTYPE, RR, A
from dnslib.server import DNSLogger, DNSServer

from simulator.rig.process import HOST


class NameServer:
    def __init__(self, answer):
        self.answer = answer
        self._server = DNSServer(self, HOST, 0, logger=DNSLogger(logf=lambda line: None))
        self.address = f"{HOST}:{self._server.server.server_address[1]}"

    def __enter__(self):
        self._server.start_thread()
        return self

    def __exit__(self, *_):
        self._server.stop()
        self._server.server.server_close()

    def resolve(self, request, handler):
        reply = request.reply()
        if request.q.qtype == QTYPE.A:
            reply.add_answer(RR(request.q.qname, rdata=A(self.answer), ttl=600))
        return reply
