"""Two PoC clients that share no code with the server: generated gRPC stubs, and libsrtp. Usage: srtp_client.py API"""
import base64
import os
import re
import socket
import struct
import sys

import grpc
from pylibsrtp import Policy, Session
from talkburst.v1 import sessions_pb2 as pb, sessions_pb2_grpc

SUITES = {
    "AEAD_AES_128_GCM": (Policy.SRTP_PROFILE_AEAD_AES_128_GCM, 28),
    "AEAD_AES_256_GCM": (Policy.SRTP_PROFILE_AEAD_AES_256_GCM, 44),
    "AES_CM_128_HMAC_SHA1_80": (Policy.SRTP_PROFILE_AES128_CM_SHA1_80, 30),
    "AES_CM_128_HMAC_SHA1_32": (Policy.SRTP_PROFILE_AES128_CM_SHA1_32, 30),
}
REQUEST, GRANTED, TAKEN, RELEASE, IDLE = 0, 1, 2, 4, 5


class Client:
    def __init__(self, api, session, user, suite, via):
        profile, size = SUITES[suite]
        key, self.ssrc = os.urandom(size), os.urandom(4)
        self.media, self.floor = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
        for end in self.media, self.floor:
            end.bind(("127.0.0.1", 0))
            end.settimeout(20)
        floor_port = self.floor.getsockname()[1]
        offer = (
            "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n"
            f"m=audio {self.media.getsockname()[1]} RTP/SAVP 0\r\na=rtcp:{floor_port}\r\n"
            f"a=crypto:7 {suite} inline:{base64.b64encode(key).decode()}|2^31\r\n"
            f"m=application {floor_port} udp TBCP\r\n"
        )
        request = pb.JoinSessionRequest(name=session, user=user, offer=offer, via_participating=via)
        answer = api.JoinSession(request).answer
        relay = re.search(r"c=IN IP4 (\S+)", answer)[1]
        self.media.connect((relay, int(re.search(r"m=audio (\d+) RTP/SAVP", answer)[1])))
        self.floor.connect((relay, int(re.search(r"m=application (\d+)", answer)[1])))
        theirs = base64.b64decode(re.search(rf"a=crypto:7 {suite} inline:(\S+)", answer)[1])
        assert theirs != key
        self.outward = Session(Policy(key=key, ssrc_type=Policy.SSRC_ANY_OUTBOUND, srtp_profile=profile))
        self.inward = Session(Policy(key=theirs, ssrc_type=Policy.SSRC_ANY_INBOUND, srtp_profile=profile))

    def send(self, subtype, body=b""):
        head = struct.pack("!BBH", 0x80 | subtype, 204, 2 + len(body) // 4)
        self.floor.send(self.outward.protect_rtcp(head + self.ssrc + b"PoC1" + body))

    def wait_for(self, subtype):
        while True:
            sealed = self.floor.recv(4096)
            assert b"PoC1" not in sealed
            plain = self.inward.unprotect_rtcp(sealed)
            if plain[1] == 204 and plain[0] & 0x0F == subtype:
                return plain


def main():
    api = sessions_pb2_grpc.SessionsStub(grpc.insecure_channel(sys.argv[1], [("grpc.enable_http_proxy", 0)]))
    suites = list(SUITES)
    for via in False, True:
        for talks, listens in zip(suites, suites[1:] + suites[:1]):
            api.CreateSession(pb.CreateSessionRequest(name="crew"))
            ann = Client(api, "crew", "sip:ann@example.com", talks, via)
            bob = Client(api, "crew", "sip:bob@example.com", listens, via)
            ann.send(REQUEST)
            ann.wait_for(GRANTED)
            assert b"sip:ann@example.com" in bob.wait_for(TAKEN)
            # The sequence number wraps, so both sides must advance their rollover counters.
            for count in range(40):
                sequence = (65516 + count) % 65536
                packet = struct.pack("!BBHI", 0x80, 0, sequence, count * 160) + ann.ssrc + os.urandom(160)
                ann.media.send(ann.outward.protect(packet))
                sealed = bob.media.recv(4096)
                assert packet[12:] not in sealed and bob.inward.unprotect(sealed) == packet
            ann.send(RELEASE, struct.pack("!HH", sequence, 0))
            bob.wait_for(IDLE)
            assert api.GetSession(pb.GetSessionRequest(name="crew")).floors[0].burst == 1
            assert api.ReleaseSession(pb.ReleaseSessionRequest(name="crew")).released
            print(f"{talks} to {listens}: heard {count + 1} packets")


main()
