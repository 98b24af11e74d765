"""Makes the group `crew`, and prints who gets its floor. docs/commands.md says how to run it."""
import sys

import grpc
from talkburst.v1 import directory_pb2, directory_pb2_grpc, sessions_pb2, sessions_pb2_grpc


def main(address: str) -> None:
    channel = grpc.insecure_channel(address)
    members = [directory_pb2.Member(user=f"sip:{name}@example.com") for name in ("ann", "bob")]
    edit = directory_pb2.EditDirectoryRequest(put_groups=[directory_pb2.Group(name="crew", members=members)])
    directory_pb2_grpc.DirectoryStub(channel).EditDirectory(edit)

    sessions = sessions_pb2_grpc.SessionsStub(channel)
    sessions.CreateSession(sessions_pb2.CreateSessionRequest(name="crew"))
    for event in sessions.WatchSession(sessions_pb2.WatchSessionRequest(name="crew")):
        if event.HasField("snapshot"):
            print("watching crew", flush=True)
        elif event.floor.HasField("granted"):
            print(f"{event.floor.user} has the floor", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
